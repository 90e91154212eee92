"""A linear model as the task of a sweep: the one place where the engines meet a config."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from adaprox.algorithms.by_name.entry import Entry
from adaprox.algorithms.by_name.family import Family
from adaprox.core.errors import InputError
from adaprox.core.scoring import Scoring
from adaprox.core.storage import Arrays
from adaprox.data import Dataset, Examples, StreamedDataset, load_stream
from adaprox.data.data_keys import Frame, listed
from adaprox.data.dataset import prepare
from adaprox.data.files import file_digest
from adaprox.data.public.catalogue import with_defaults
from adaprox.data.records import Table
from adaprox.data.sources import Source, read_source
from adaprox.data.splitting.holdout import folds_of
from adaprox.linear.config_keys import LinearKeys
from adaprox.linear.constant_guess import constant_metrics, constant_scores, training_metrics
from adaprox.linear.continuation import Earlier, save_state
from adaprox.linear.engines.choice import (
    engine_for,
    fits_kernel,
    require_suitable,
    require_weighable,
)
from adaprox.linear.engines.feed import Chunk, feed
from adaprox.linear.evaluation import measures
from adaprox.linear.loss_names import LossName, label_units
from adaprox.linear.model import MODEL, LinearModel
from adaprox.linear.problem import Problem
from adaprox.linear.trainer import HeldOut, LinearTrainer

SPLITS = {"online": "online", "validation": "valid.", "test": "test"}
OF_THE_WEIGHTS = {
    "nonzero_fraction": "non-\nzero",
    "nonzero_features": "features\nkept",
    "solver_residual": "solver\nresidual",
}


class ProblemTask:
    """It meets `adaprox.runner.protocol.Trainable`, which documents its members."""

    to_save_memory = "use fewer features, as `hash_bits` gives"

    def __init__(self, problem: Problem, scoring: Scoring) -> None:
        self.problem, self.scoring = problem, scoring

    @cached_property
    def earlier(self) -> Earlier | None:
        return None

    @property
    def rows(self) -> int:
        return self.problem.rows

    @property
    def is_streamed(self) -> bool:
        return isinstance(self.problem.data, StreamedDataset)

    @property
    def parts(self) -> list[int | None]:
        return self.problem.topics

    def _posed(self, part: int | None) -> tuple[Problem, int | None]:
        """A part's problem, and its topic."""
        return self.problem, part

    def chunks(
        self, seed: int, part: int | None, rows: int, passes: int, seen: int = 0
    ) -> Iterator[Chunk]:
        problem, topic = self._posed(part)
        for chunk in feed(problem, seed, topic, rows, passes):
            if (seen := seen - len(chunk.rows)) < 0:
                yield chunk

    def held_out(self, part: int | None) -> HeldOut:
        """Class weights count in validation, which chooses for training, but not in the test."""
        (problem, topic), validation = self._posed(part), self._validation(part)
        if validation is not None:
            validation = replace(validation, weights=problem.weights(validation))
        splits = {"validation": validation, "test": problem.data.test}
        return {name: (rows, topic) for name, rows in splits.items() if rows is not None}

    def _validation(self, part: int | None) -> Examples | None:
        return self.problem.validation

    def trainer(self, family: Family) -> LinearTrainer:
        problem, earlier = self.problem, self.earlier
        if problem.is_weighted:
            require_weighable(family, problem.options)
        engine = earlier.engine_for(problem, family) if earlier else engine_for(problem, family)
        metric = self.scoring.online_metric
        return LinearTrainer(problem, engine, self.held_out, metric, earlier, family.decomposes)

    def baseline(self) -> dict[str, float]:
        problem, found = self.problem, defaultdict(list)
        for part in self.parts:
            for split, (examples, topic) in self.held_out(part).items():
                metrics = constant_metrics(problem, constant_scores(problem), examples, topic)
                for name, value in metrics.items():
                    found[f"{split}_{name}"].append(value)
        online = {f"online_{name}": x for name, x in training_metrics(problem).items()}
        return online | {name: float(np.mean(values)) for name, values in found.items()}

    def model(self, setting: dict[str, Any], kept: Sequence[Arrays]) -> LinearModel:
        problem, shape = self.problem, (self.problem.width, self.problem.outputs)
        columns = [
            sparse.coo_array((part["weights"], np.unravel_index(part["positions"], shape)), shape)
            for part in kept
        ]
        return LinearModel(
            sparse.hstack(columns, format="coo") if len(columns) > 1 else columns[0],
            np.concatenate([part["bias"] for part in kept]),
            setting,
            problem.options.loss,
            problem.data.labels,
            problem.data.encoder,
            constant_scores(problem),
            problem.options.loss_keys,
            None if self.earlier and not self.earlier.past else problem.rows_so_far,
        )


class FoldedTask(ProblemTask):
    """Its parts are the folds: each is validated on by a model that is trained on the others."""

    def __init__(
        self, problem: Problem, scoring: Scoring, folds: int, first: int | None = None
    ) -> None:
        """With `first`, only so many of the folds are validated on."""
        super().__init__(problem, scoring)
        if problem.topics != [None]:
            raise InputError("folds cannot be used with a ranker for each label; use validation")
        self.held = folds_of(problem.sample.targets, problem.sample.together, folds)[:first]
        untested = replace(problem, data=replace(problem.data, test=None))
        self.folds = list(map(untested.without, self.held))

    @property
    def rows(self) -> int:
        return min(fold.rows for fold in self.folds)

    @property
    def parts(self) -> list[int | None]:
        return list(range(len(self.folds)))

    def _posed(self, part: int | None) -> tuple[Problem, None]:
        return self.folds[part or 0], None

    def _validation(self, part: int | None) -> Examples:
        return self.problem.sample.take(np.flatnonzero(self.held[part or 0]))


class LinearTask(ProblemTask):
    """The problem that a config poses. It meets `adaprox.runner.protocol.SweepTask`."""

    def __init__(
        self,
        keys: LinearKeys,
        data: Dataset | None = None,
        source: Source | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """`source` is what `keys.data` names, if that has been read already, with `notes` on it."""
        self.keys, self._given, self._source, self._notes = keys, data, source, notes
        self.scoring = scoring_of(keys.loss, keys.select_on, bool(keys.validation or keys.folds))

    @cached_property
    def earlier(self) -> Earlier | None:
        run, data = self.keys.start_from, self.keys.data
        return Earlier.read(run, data, self.keys.blend) if run and data else None

    def _load(self) -> Dataset | StreamedDataset:
        keys = self.keys
        if (keys.data is None) == (self._given is None):
            raise InputError("give the data once: as `data:` in the config, or as an argument")
        if keys.data is None:
            if keys.stream:
                raise InputError("stream needs a file, named by `data:` in the config")
            assert self._given
            return self._given
        if self.earlier:
            return self.earlier.data
        if keys.stream:
            return load_stream(
                keys.data,
                regression=keys.has_numeric_label,
                units=label_units(keys.loss),
                label_lists=keys.task == "multilabel",
            )
        config = with_defaults(keys.data)
        source = self._source or read_source(config)
        source = source.with_label_lists() if keys.task == "multilabel" else source
        self._source = source if keys.refit and config.holdout else None
        return prepare(source, config, keys.has_numeric_label, label_units(keys.loss))

    @cached_property
    def _whole(self) -> Problem:
        keys, data = self.keys, self._load()
        kind = data.labels.kind
        if (keys.task == "binary" and kind != "binary") or (
            keys.task and (keys.task == "multilabel") != (kind == "multilabel")
        ):
            raise InputError(f"the task is {keys.task}, but the labels are {kind}")
        if keys.select_on == "auc" and kind == "multiclass":
            raise InputError("more than two classes give no auc to select on")
        return Problem(keys.options, data, past=self.earlier.past if self.earlier else None)

    @cached_property
    def problem(self) -> Problem:  # type: ignore[override]
        share, stratify = self.keys.validation, bool(self.keys.data and self.keys.data.stratify)
        if not share:
            return self._whole
        problem = self._whole.holding_out(share, stratify)
        if self._source or not self.keys.refit:
            del self._whole  # no refit needs this copy of the rows
        return problem

    def check(self, entry: Entry, family: Family, numbers: dict[str, float]) -> None:
        if fits_kernel(family, self.keys.options):  # it runs with any numbers
            return
        from adaprox.linear.engines.learner import optimizer_for  # it loads JAX

        entry.require_keys()
        require_suitable(family, self.keys.options)
        optimizer_for(family, numbers, self.keys.loss, -1)

    def describe(self) -> list[str]:
        problem, test = self.problem, self.problem.data.test
        trained = f"{problem.rows:,} training {'pairs' if problem.is_ranking else 'rows'}"
        sizes = f"{trained}, {len(test) if test else 0:,} test rows, {problem.width:,} features"
        return [*problem.data.notes, sizes, *self._notes]

    def contents(self) -> Iterator[Any]:
        keys, data = self.keys.data, self.problem.data
        files = *(keys.files() if keys else ()), *(self.earlier.files if self.earlier else ())
        yield from map(file_digest, files)
        yield str(self.problem.width).encode()
        in_memory = not keys or any(
            isinstance(x, Frame) for x in listed(keys.train) + listed(keys.test)
        )
        if in_memory and isinstance(data, Dataset):
            yield repr(data.labels).encode()
            for part in filter(None, (data.train, self.problem.validation, data.test)):
                x: Any = part.features
                arrays = [x.data, x.indices, x.indptr] if sparse.issparse(x) else [x]
                for array in (*arrays, part.targets, part.queries, part.weights):
                    yield b"" if array is None else np.ascontiguousarray(array).data

    def code(self) -> Iterator[Any]:
        yield from ()

    def probe(self) -> list[float]:
        """Another release may derive other features from the same file."""
        splits = filter(
            None, (self.problem.sample, self.problem.validation, self.problem.data.test)
        )
        return [_sketch(x) for split in splits for x in (split.features, split.targets)]

    @cached_property
    def folded(self) -> FoldedTask | None:
        return FoldedTask(self.problem, self.scoring, self.keys.folds) if self.keys.folds else None

    @property
    def refit(self) -> Callable[[], ProblemTask] | None:
        data = self.keys.data and with_defaults(self.keys.data)
        holds_out = self.keys.validation or (data and data.holdout)
        return self._on_all_rows if self.keys.refit and holds_out else None

    def _on_all_rows(self) -> ProblemTask:
        """It is still assessed on the rows that were held out."""
        if self._source:
            problem = Problem(self.keys.options, self._with_no_holdout(self._source))
        else:
            whole = replace(self._whole.data, test=None)
            problem = replace(self._whole, data=whole, validation=self.problem.validation)
        return ProblemTask(problem, self.scoring)

    def _with_no_holdout(self, source: Source) -> Dataset:
        """The columns keep the kinds that were scored, and the rows that were held out check it."""
        scored, keys = self.problem.data, self.keys
        assert keys.data and isinstance(scored, Dataset) and scored.is_held_out is not None
        update: dict[str, Any] = {"holdout": None, "order_by": None, "group_copies": False}
        if (table := scored.encoder.table) and isinstance(source.train.inputs, Table):
            others = source.train.inputs.columns.keys() - source.train.reserved - {*table.waiting}
            update["columns"] = dict.fromkeys(others, "ignore") | table.kinds
        config = with_defaults(keys.data).model_copy(update=update)
        whole = prepare(source, config, keys.has_numeric_label, label_units(keys.loss))
        return replace(whole, test=whole.train.take(np.flatnonzero(scored.is_held_out)))

    def save(self, model: LinearModel, kept: Sequence[Arrays], folder: Path) -> None:
        save_state(folder, kept)
        model.save(folder / MODEL)


def _sketch(matrix: Any) -> float:
    """A random projection, in which a column of large numbers does not drown the others."""
    rng = np.random.default_rng(0)
    columns = np.arcsinh(matrix.T @ (rng.random(matrix.shape[0], np.float32) - 0.5))
    return float(np.sum(columns * (rng.random(columns.shape, np.float32) - 0.5), dtype=float))


def scoring_of(loss: LossName, select_on: str, is_validated: bool) -> Scoring:
    criterion, titles = f"{'validation' if is_validated else 'online'}_{select_on}", measures(loss)
    online = "online_error" if is_validated else criterion
    shown = [online, criterion, *(f"test_{name}" for name in titles)]
    if loss == "squared":
        shown = ["validation_rmse" if is_validated else online, "test_rmse", "test_r2"]
    parted = {name: name.partition("_") for name in shown}
    headings = {name: f"{SPLITS[a]}\n{titles[b]}" for name, (a, _, b) in parted.items()}
    return Scoring(
        criterion,
        sign=-1 if select_on in ("auc", "ndcg") else 1,
        online_metric=online,
        error_name=titles["error"],
        headings=headings | OF_THE_WEIGHTS,
        first_columns=("online_error", "test_error"),
    )
