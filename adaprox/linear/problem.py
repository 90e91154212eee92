"""Data and a loss, as the learning problem that they pose."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.data import Dataset, Examples, StreamedDataset
from adaprox.data.dataset import held_out_rows
from adaprox.linear.losses import JOINT_LOSSES, LossName

SAMPLE_ROWS = 4096


class Options(NamedTuple):
    """How to train, whatever the optimiser."""

    loss: LossName = "hinge"
    bias: bool = True
    batch_size: int = 1
    shuffle: bool = True
    shuffle_buffer: int = 100_000  # rows, for streamed data
    pairs: int = 100_000  # in a pass of a ranker
    cpu_kernel: bool = True


@dataclass(frozen=True, eq=False)
class Problem:
    options: Options
    data: Dataset | StreamedDataset
    validation: Examples | None = None

    def __post_init__(self) -> None:
        kind, loss = self.data.labels.kind, self.options.loss
        if kind == "multilabel" and loss in JOINT_LOSSES:
            raise InputError(f"{loss} needs one class a row, and the data is multilabel")
        if kind == "regression" and loss not in ("squared", "ranking_hinge"):
            raise InputError(f"{loss} needs classes; for regression, use the loss squared")

    def holding_out(self, share: float) -> Self:
        """The same problem, with this share of its training rows set aside for validation."""
        assert isinstance(self.data, Dataset)
        train = self.data.train
        held = held_out_rows(train.queries, len(train), share, 0, "validation")
        rest = replace(self.data, train=train.take(np.flatnonzero(~held)))
        return replace(self, data=rest, validation=train.take(np.flatnonzero(held)))

    @property
    def is_ranking(self) -> bool:
        return self.options.loss == "ranking_hinge"

    @property
    def has_bias(self) -> bool:
        return self.options.bias and not self.is_ranking  # it cancels in a difference

    @property
    def width(self) -> int:
        return self.data.encoder.width

    @property
    def outputs(self) -> int:
        """The scores that one training run gives for an example."""
        kind = self.data.labels.kind
        single = kind == "binary" and self.options.loss not in JOINT_LOSSES
        return (
            1 if single or kind == "regression" or self.is_ranking else len(self.data.labels.names)
        )

    @property
    def topics(self) -> list[int | None]:
        """The labels that each get a ranker of their own, or one None if one run serves all."""
        kind = self.data.labels.kind
        graded = kind == "multiclass" and self.sample.queries is not None
        if self.is_ranking and kind in ("multiclass", "multilabel") and not graded:
            return list(range(len(self.data.labels.names)))
        return [None]

    @property
    def rows(self) -> int:
        """The examples in a full pass."""
        if self.is_ranking:
            return self.options.pairs
        return len(self.data.train) if isinstance(self.data, Dataset) else self.data.rows

    @cached_property
    def sample(self) -> Examples:
        """The first training rows."""
        if isinstance(self.data, Dataset):
            return self.data.train.take(slice(SAMPLE_ROWS))
        return next(self.data.chunks(SAMPLE_ROWS))

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.sample.features)

    @cached_property
    def row_lengths(self) -> tuple[int, int]:
        """The non-zeros of a typical example and of the longest, in sparse data."""
        typical = np.median(_lengths(self.sample))
        data, parts = self.data, 2 if self.is_ranking else 1
        longest = _lengths(data.train).max() if isinstance(data, Dataset) else data.longest_row
        return parts * max(int(typical), 1), parts * max(int(longest), 1)

    def signed(self, targets: np.ndarray) -> np.ndarray:
        """Targets in the form that the losses take."""
        if targets.dtype.kind == "f":
            return targets[:, None]
        if targets.ndim == 1:
            classes = np.arange(self.outputs) if self.outputs > 1 else np.ones(1, int)
            targets = targets[:, None] == classes
        return np.where(targets, np.float32(1), np.float32(-1))

    def relevance(self, examples: Examples, topic: int | None) -> np.ndarray:
        """The grades that a ranker should put the examples in order of."""
        targets = examples.targets
        if topic is not None:
            targets = targets[:, topic] if targets.ndim == 2 else targets == topic
        return targets.astype(np.float32)


def _lengths(examples: Examples) -> np.ndarray:
    return np.diff(examples.features.indptr)  # type: ignore[union-attr]
