"""Data and a loss, as the learning problem that they pose."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.data.cells import Column, as_cells
from adaprox.data.examples import Dataset, Examples
from adaprox.data.labels import Labels, Spread
from adaprox.data.splitting.holdout import held_out_rows
from adaprox.data.stream import StreamedDataset
from adaprox.linear.loss_names import JOINT_LOSSES, REGRESSION_LOSSES, LossName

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
    class_weights: Literal["balanced"] | dict[str, float] | None = None
    relative_weights: bool = False  # the examples' weights are scaled to a mean of 1
    average_passes: int = 0
    quantile: float = 0.5
    huber_delta: float | None = None  # in the label's units

    @property
    def loss_keys(self) -> dict[str, float]:
        given = {key: getattr(self, key) for key in ("quantile", "huber_delta")}
        return {key: x for key, x in given.items() if x != self._field_defaults[key]}


class Past(NamedTuple):
    """What the model that training goes on from has seen."""

    rows: float  # each counted by its weight
    constant: np.ndarray  # the scores of the best constant guess


@dataclass(frozen=True, eq=False)
class Problem:
    options: Options
    data: Dataset | StreamedDataset
    validation: Examples | None = None
    used: np.ndarray | None = None  # the training rows, if they are not all of `data.train`
    past: Past | None = None

    def __post_init__(self) -> None:
        kind, loss = self.data.labels.kind, self.options.loss
        if kind == "multilabel" and loss in JOINT_LOSSES:
            raise InputError(f"{loss} needs one class a row, and the data is multilabel")
        if kind == "regression" and loss not in (*REGRESSION_LOSSES, "ranking_hinge"):
            raise InputError(f"{loss} needs classes; for regression, use the loss squared")
        if loss in REGRESSION_LOSSES[1:] and kind != "regression":
            raise InputError(f"{loss} needs a number as the label")
        if self.options.class_weights and (kind not in ("binary", "multiclass") or self.is_ranking):
            raise InputError("class_weights needs a classifier with one class a row")

    def holding_out(self, share: float, stratify: bool = False) -> Self:
        """The same problem, with this share of its training rows set aside for validation."""
        assert isinstance(self.data, Dataset)
        train = self.data.train
        held = held_out_rows(train.targets, train.together, share, 0, "validation", stratify)
        return self.validating_on(held)

    def validating_on(self, held: np.ndarray) -> Self:
        assert isinstance(self.data, Dataset)
        train = self.data.train
        rest = replace(self.data, train=train.take(np.flatnonzero(~held)))
        return replace(self, data=rest, validation=train.take(np.flatnonzero(held)))

    def without(self, held: np.ndarray) -> Self:
        """It trains on the other rows, where they lie. Only a ranker gets a copy."""
        if self.is_ranking:
            return replace(self.validating_on(held), validation=None)
        return replace(self, used=np.flatnonzero(~held))

    @cached_property
    def _labelled(self) -> Examples:
        """The training rows' targets and weights."""
        assert isinstance(self.data, Dataset)
        bare = replace(self.data.train, features=np.empty((len(self.data.train), 0)))
        return bare if self.used is None else bare.take(self.used)

    @property
    def is_ranking(self) -> bool:
        return self.options.loss == "ranking_hinge"

    @property
    def loss_parameter(self) -> float:
        """The quantile, or Huber's threshold in the targets' units."""
        if self.options.loss != "huber":
            return self.options.quantile
        delta = self.options.huber_delta
        return delta / self.data.labels.scale if delta else 1.0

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
        return len(self._labelled) if isinstance(self.data, Dataset) else self.data.rows

    @property
    def weighted_rows(self) -> float:
        rows = len(self._labelled) if isinstance(self.data, Dataset) else self.data.rows
        return rows * self._mean_given_weight

    @property
    def rows_so_far(self) -> float:
        return self.weighted_rows + (self.past.rows if self.past else 0)

    @cached_property
    def sample(self) -> Examples:
        """The training rows, or the first of them if they are streamed."""
        if isinstance(self.data, Dataset):
            return self.data.train
        return next(self.data.chunks(SAMPLE_ROWS))

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.sample.features)

    @cached_property
    def row_lengths(self) -> tuple[int, int]:
        """The non-zeros of a typical example and of the longest, in sparse data."""
        typical = np.median(_lengths(self.sample)[:SAMPLE_ROWS])
        data, parts = self.data, 2 if self.is_ranking else 1
        longest = _lengths(data.train).max() if isinstance(data, Dataset) else data.longest_row
        return parts * max(int(typical), 1), parts * max(int(longest), 1)

    @property
    def is_weighted(self) -> bool:
        return bool(self.options.class_weights) or self.sample.weights is not None

    def weights(
        self, examples: Examples, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray | None:
        """What training multiplies these rows' losses by."""
        if not self.is_weighted:
            return None
        targets = examples.targets[rows]
        weights = np.ones(len(targets)) if examples.weights is None else examples.weights[rows]
        if self.options.class_weights:
            weights = weights * self._class_weights[targets]
        return (weights * (self.mean_weight / self._mean_given_weight)).astype(np.float32)

    @property
    def mean_weight(self) -> float:
        return 1.0 if self.options.relative_weights else self._mean_given_weight

    @cached_property
    def _mean_given_weight(self) -> float:
        if isinstance(self.data, StreamedDataset):
            mean = self.data.mean_weight or 1.0
        else:
            mean = 1.0 if (given := self._labelled.weights) is None else given.mean(dtype=float)
        if mean and self.options.class_weights:
            mean *= self._class_weights @ self._spread.means
        if not mean:
            raise InputError("every training row has the weight 0")
        return float(mean)

    @cached_property
    def _class_weights(self) -> np.ndarray:
        shares, given = self._spread.means, self.options.class_weights
        if not isinstance(given, dict):
            return 1 / (np.count_nonzero(shares) * np.where(shares > 0, shares, 1))
        weights = np.ones(len(shares))
        named = Column(as_cells(list(given)), "class_weights")
        weights[self.data.labels.encode(named)] = list(given.values())
        return weights

    @cached_property
    def _spread(self) -> Spread:
        if isinstance(self.data, StreamedDataset):
            assert self.data.spread
            return self.data.spread
        return spread_of(self._labelled, self.data.labels)

    @property
    def spread(self) -> Spread:
        """Of the training targets, as the weights make them count."""
        if not self.options.class_weights:
            return self._spread
        shares = self._spread.means * self._class_weights
        return Spread(shares / shares.sum())

    def signed(self, targets: np.ndarray) -> np.ndarray:
        """Targets in the form that the losses take."""
        if targets.dtype.kind == "f":
            if self.options.loss == "poisson" and (targets < 0).any():
                raise InputError("the loss poisson needs labels of at least 0")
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


def spread_of(examples: Examples, labels: Labels) -> Spread:
    targets, weights = examples.targets, examples.weights
    if labels.kind in ("binary", "multiclass"):
        totals = np.bincount(targets, weights, len(labels.names))
        return Spread(totals / totals.sum())
    means = np.atleast_1d(np.average(targets.astype(float), 0, weights))
    if labels.kind == "multilabel":
        return Spread(means)
    return Spread(means, float(np.average((targets - means) ** 2, weights=weights)))


def _lengths(examples: Examples) -> np.ndarray:
    return np.diff(examples.features.indptr)  # type: ignore[union-attr]
