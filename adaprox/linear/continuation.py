"""Going on from an earlier run: its optimiser's state, and room in it for new features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from adaprox.algorithms.by_name.family import Family, Numbers
from adaprox.core.errors import InputError
from adaprox.core.storage import (
    MODEL_VERSION,
    Arrays,
    read_archive,
    replacing,
    with_zeros,
    without_zeros,
    write_archive,
)
from adaprox.data import DataConfig, Dataset
from adaprox.data.data_keys import listed
from adaprox.data.dataset import notes_of
from adaprox.data.encoder import Encoder, grown, read_files, with_weight
from adaprox.data.examples import encode_records, labelled
from adaprox.data.readers import TableReader
from adaprox.data.records import Records, Table
from adaprox.linear.engines.choice import engine_for
from adaprox.linear.engines.engine import Engine, Weights
from adaprox.linear.model import MODEL, LinearModel, load_model
from adaprox.linear.problem import Past, Problem

STATE = "optimizer.npz"  # its name in a run's folder
KERNEL = "CpuEngine"
NEW_ROWS_COUNT = 4  # times as much as old ones in a blend, so that the model follows a drift


def state_arrays(engine: Engine, state: Any, setting: int) -> Arrays:
    arrays = {"engine": np.array(type(engine).__name__)}
    for i, array in enumerate(engine.export(state, setting)):
        arrays |= without_zeros(f"state{i}", array)
    return arrays


def save_state(folder: Path, kept: Sequence[Arrays]) -> None:
    """`kept` holds what `state_arrays` gave for each part, unless an old checkpoint lacked it."""
    if all("engine" in part for part in kept):
        arrays = {
            f"part{i}_{name}": array
            for i, part in enumerate(kept)
            for name, array in part.items()
            if name.startswith("state")
        }
        with replacing(folder / STATE) as file:
            write_archive(
                file, {"format_version": MODEL_VERSION, "engine": str(kept[0]["engine"])}, arrays
            )


@dataclass(frozen=True)
class Earlier:
    """An earlier run, and new data in its terms."""

    files: list[Path]
    model: LinearModel
    data: Dataset
    places: np.ndarray  # of its features, among the data's
    engine: str | None  # None if the run kept no state
    arrays: Arrays
    blends: bool  # its weights with the new ones

    @classmethod
    def read(cls, run: Path, config: DataConfig, blends: bool) -> Self:
        model, has_state = load_model(run), (run / STATE).exists()
        header, arrays = read_archive(run / STATE) if has_state else ({}, {})
        encoder, old_width = model.encoder, model.encoder.width
        if config.weight:
            encoder = with_weight(encoder, config.weight)
        if _couples_features(model.setting):
            records, places = read_files(encoder.reader, listed(config.train)), np.arange(old_width)
            gain = "new words and categories are left out, as this optimiser's state cannot grow"
        else:
            encoder, records, places = grown(encoder, listed(config.train))
            gain = f"{encoder.width - old_width:,} new features"
        records = labelled(records, config.skip_unlabelled)
        if getattr(encoder.reader, "weight", None) and records.weights is None:
            raise InputError(
                f"{records.source}: no weights, which the training rows had or `weight` names"
            )
        test = None
        if config.test:
            test = labelled(read_files(encoder.reader, listed(config.test)), config.skip_unlabelled)
        basis = (
            "its optimiser's state" if has_state else "its weights, as it kept no optimiser's state"
        )
        notes = *notes_of(records, test), f"Going on from {run.name}, with {basis}; {gain}"
        notes += tuple(_unused_columns(encoder, records))
        train = encode_records(records, model.labels, encoder)
        held = None if test is None else encode_records(test, model.labels, encoder)
        files = [run / MODEL if run.is_dir() else run, *[run / STATE] * has_state]
        data = Dataset(train, held, model.labels, encoder, notes)
        return cls(files, model, data, places, header.get("engine"), arrays, blends)

    def engine_for(self, problem: Problem, family: Family) -> Engine:
        if family.name != self.model.setting["name"] or problem.options.loss != self.model.loss:
            raise ValueError(
                f"the earlier run had {self.model.setting['name']} and the loss {self.model.loss}"
            )
        options = problem.options._replace(cpu_kernel=self.engine == KERNEL)
        engine = engine_for(replace(problem, options=options), family)
        if self.engine not in (None, type(engine).__name__):
            raise ValueError("the earlier state is of another path; keep its batch_size")
        return engine

    def start(self, engine: Any, numbers: Numbers, part: int | None) -> Any:
        if any(len(values) > 1 for values in numbers.values()):
            raise InputError("start_from goes on with one setting, not with a sweep")
        if self.engine is None:
            return engine.start_at(numbers, self._weights(part))
        blank = engine.start(numbers)
        try:
            arrays = [
                self._widened(with_zeros(f"part{part or 0}_state{i}", self.arrays), fresh)
                for i, fresh in enumerate(engine.export(blank, 0))
            ]
        except (KeyError, ValueError, IndexError, TypeError):
            raise InputError(
                f"{self.files[-1]}: this state does not fit the model and its setting"
            ) from None
        return engine.restore(blank, arrays)

    @property
    def past(self) -> Past | None:
        rows, constant = self.model.rows, self.model.constant
        return None if rows is None or constant is None else Past(rows, constant)

    def blended(self, new: Weights, problem: Problem, part: int | None) -> Weights:
        """Many passes over a few rows fit those too well, so the old weights move only a share."""
        share = min(NEW_ROWS_COUNT * problem.weighted_rows / problem.rows_so_far, 1)
        old, shares = self._weights(part), np.ones((len(new.weights), 1, 1), np.float32)
        shares[self.places] = share
        weights = shares * new.weights + (1 - shares) * old.weights
        return new._replace(weights=weights, bias=share * new.bias + (1 - share) * old.bias)

    def _weights(self, part: int | None) -> Weights:
        columns = slice(None) if part is None else slice(part, part + 1)
        known, bias = self.model.weights.tocsr()[:, columns].toarray(), self.model.bias[columns]
        weights = np.zeros((self.data.encoder.width, len(bias), 1), np.float32)
        weights[self.places, :, 0] = known
        return Weights(weights, bias[:, None])

    def _widened(self, old: np.ndarray, fresh: np.ndarray) -> np.ndarray:
        if old.shape == fresh.shape:
            return old.astype(fresh.dtype, casting="no")
        [axis] = np.flatnonzero(np.subtract(fresh.shape, old.shape))
        places = np.append(self.places, np.arange(self.data.encoder.width, fresh.shape[axis]))
        wide = np.array(fresh)
        np.moveaxis(wide, axis, 0)[places] = np.moveaxis(old, axis, 0)
        return wide


def _unused_columns(encoder: Encoder, records: Records) -> Iterator[str]:
    """Those that have values only now, and for which the model has no room."""
    if isinstance(encoder.reader, TableReader) and isinstance(records.inputs, Table):
        assert encoder.table
        known = {*encoder.reader.names, *records.reserved} - {*encoder.table.waiting}
        for name, column in records.inputs.columns.items():
            if name not in known and not column.is_index and not column.is_empty:
                yield (
                    f"Warning: the column {name!r} is left out, as the first training file had no "
                    "values in it. To use it, start a new run on rows that have it."
                )


def _couples_features(setting: dict[str, Any]) -> bool:
    return setting["name"] in ("full_matrix_adagrad", "entropic_dual_averaging") or bool(
        setting.get("full")
    )
