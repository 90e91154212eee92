"""A linear model as the task of a sweep: the one place where the engines meet a config."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from adaprox.algorithms.by_name.family import Family
from adaprox.core.errors import InputError
from adaprox.core.scoring import Scoring
from adaprox.core.storage import Arrays
from adaprox.data import Dataset, StreamedDataset, load_stream
from adaprox.data.data_keys import DataConfig, Frame, listed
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
from adaprox.linear.loss_names import label_units
from adaprox.linear.model import MODEL, LinearModel
from adaprox.linear.problem import Problem
from adaprox.linear.trainer import HeldOut, LinearTrainer

SPLITS = {"online": "online", "validation": "valid.", "test": "test"}
OF_THE_WEIGHTS = {
    "nonzero_fraction": "non-\nzero",
    "nonzero_features": "features\nkept",
    "solver_residual": "solver\nresidual",
}
ONLY_WITH_A_TASK = {f"{split}_{name}" for split in SPLITS for name in ("rmse", "r2", "ndcg")}


class LinearTask:
    """It meets `adaprox.runner.protocol.SweepTask`, which documents its members."""

    to_save_memory = "use fewer features, as `hash_bits` gives"

    def __init__(
        self,
        keys: LinearKeys,
        data: Dataset | None = None,
        source: Source | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """`source` is what `keys.data` names, if that has been read already, with `notes` on it."""
        self.keys, self._given, self._source, self._notes = keys, data, source, notes
        self.scoring = _scoring(keys)

    @cached_property
    def earlier(self) -> Earlier | None:
        run, data = self.keys.start_from, self.keys.data
        return Earlier.read(run, data) if run and data else None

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
    def problem(self) -> Problem:
        share, stratify = self.keys.validation, bool(self.keys.data and self.keys.data.stratify)
        if not share:
            return self._whole
        problem = self._whole.holding_out(share, stratify)
        if self._source or not self.keys.refit:
            del self._whole  # no refit needs this copy of the rows
        return problem

    @property
    def rows(self) -> int:
        return self.problem.rows

    @property
    def is_streamed(self) -> bool:
        return self.keys.stream

    @property
    def parts(self) -> list[int | None]:
        return self.problem.topics

    def is_known_to_run(self, family: Family) -> bool:
        return fits_kernel(family, self.keys.options)

    def check(self, family: Family, numbers: dict[str, float]) -> None:
        from adaprox.linear.engines.learner import optimizer_for  # it loads JAX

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

    def chunks(self, seed: int, part: int | None, rows: int, passes: int) -> Iterator[Chunk]:
        return feed(self.problem, seed, part, rows, passes)

    def held_out(self, part: int | None) -> HeldOut:
        return _held_out(self.problem, part)

    def trainer(self, family: Family) -> LinearTrainer:
        problem, earlier = self.problem, self.earlier
        if problem.is_weighted:
            require_weighable(family, problem.options)
        engine = earlier.engine_for(problem, family) if earlier else engine_for(problem, family)
        return LinearTrainer(
            problem,
            engine,
            self.held_out,
            self.scoring.online_metric,
            earlier,
            family.decomposes,
            self.keys.blend,
        )

    def baseline(self) -> dict[str, float]:
        problem, found = self.problem, defaultdict(list)
        for part in self.parts:
            for split, (examples, topic) in self.held_out(part).items():
                metrics = constant_metrics(problem, constant_scores(problem), examples, topic)
                for name, value in metrics.items():
                    found[f"{split}_{name}"].append(value)
        online = {f"online_{name}": x for name, x in training_metrics(problem).items()}
        return online | {name: float(np.mean(values)) for name, values in found.items()}

    def folded(self) -> "LinearTask | None":
        return FoldedTask(self) if self.keys.folds else None

    @property
    def is_refitted(self) -> bool:
        data = self.keys.data and with_defaults(self.keys.data)
        return self.keys.refit and bool(self.keys.validation or (data and data.holdout))

    def refitted(self) -> "LinearTask":
        keys, data = self.keys, self.keys.data and with_defaults(self.keys.data)
        update: dict[str, Any] = {
            "validation": None,
            "folds": None,
            "select_on": "error",
            "refit": False,
        }
        task = LinearTask(keys.model_copy(update=update), self._given)
        if data and self._source:
            task.problem = Problem(keys.options, self._with_no_holdout(self._source, data))
        else:
            whole = replace(self._whole.data, test=None)
            task.problem = replace(self._whole, data=whole, validation=self.problem.validation)
        return task

    def _with_no_holdout(self, source: Source, config: DataConfig) -> Dataset:
        """The columns keep the kinds that were scored, and the rows that were held out check it."""
        scored, keys = self.problem.data, self.keys
        assert isinstance(scored, Dataset) and scored.is_held_out is not None
        update: dict[str, Any] = {"holdout": None, "order_by": None, "group_copies": False}
        if (table := scored.encoder.table) and isinstance(source.train.inputs, Table):
            others = source.train.inputs.columns.keys() - source.train.reserved - {*table.waiting}
            update["columns"] = dict.fromkeys(others, "ignore") | table.kinds
        config = config.model_copy(update=update)
        whole = prepare(source, config, keys.has_numeric_label, label_units(keys.loss))
        return replace(whole, test=whole.train.take(np.flatnonzero(scored.is_held_out)))

    def model(self, setting: dict[str, Any], kept: Sequence[Arrays]) -> LinearModel:
        data, shape = self.problem.data, (self.problem.width, self.problem.outputs)
        columns = [
            sparse.coo_array((part["weights"], np.unravel_index(part["positions"], shape)), shape)
            for part in kept
        ]
        weights = sparse.hstack(columns, format="coo") if len(columns) > 1 else columns[0]
        bias, constant = (
            np.concatenate([part["bias"] for part in kept]),
            constant_scores(self.problem),
        )
        return LinearModel(
            weights,
            bias,
            setting,
            self.keys.loss,
            data.labels,
            data.encoder,
            constant,
            self.keys.loss_keys,
            None if self.earlier and not self.earlier.past else self.problem.rows_so_far,
        )

    def require_storable(self) -> None:
        """Any linear model is."""

    def save(self, model: LinearModel, kept: Sequence[Arrays], folder: Path) -> None:
        save_state(folder, kept)
        model.save(folder / MODEL)


class FoldedTask(LinearTask):
    """Its parts are the folds: each is validated on by a model that is trained on the others."""

    def __init__(self, task: LinearTask, first: int | None = None) -> None:
        """With `first`, only so many of the folds are validated on."""
        super().__init__(task.keys)
        self.problem = task.problem
        data, count = task.problem.data, task.keys.folds
        assert isinstance(data, Dataset) and count
        if task.parts != [None]:
            raise InputError("folds cannot be used with a ranker for each label; use validation")
        self.train = data.train
        self.held = folds_of(data.train.targets, data.train.together, count)[:first]
        untested = replace(task.problem, data=replace(data, test=None))
        self.folds = list(map(untested.without, self.held))

    @property
    def rows(self) -> int:
        return min(fold.rows for fold in self.folds)

    @property
    def parts(self) -> list[int | None]:
        return list(range(len(self.folds)))

    def chunks(self, seed: int, part: int | None, rows: int, passes: int) -> Iterator[Chunk]:
        return feed(self.folds[part or 0], seed, None, rows, passes)

    def held_out(self, part: int | None) -> HeldOut:
        rows = self.train.take(np.flatnonzero(self.held[part or 0]))
        return _held_out(replace(self.folds[part or 0], validation=rows), None)


def _held_out(problem: Problem, topic: int | None) -> HeldOut:
    """Class weights count in validation, which chooses for training, but not in the test."""
    validation = problem.validation
    if validation is not None:
        validation = replace(validation, weights=problem.weights(validation))
    splits = {"validation": validation, "test": problem.data.test}
    return {name: (rows, topic) for name, rows in splits.items() if rows is not None}


def _scoring(keys: LinearKeys) -> Scoring:
    is_validated, titles = keys.validation or keys.folds, measures(keys.loss)
    criterion = f"{'validation' if is_validated else 'online'}_{keys.select_on}"
    online = "online_error" if is_validated else criterion
    shown = [online, criterion, *(f"test_{name}" for name in titles)]
    if keys.loss == "squared":
        shown = ["validation_rmse" if is_validated else online, "test_rmse", "test_r2"]
    parted = {name: name.partition("_") for name in shown}
    headings = {name: f"{SPLITS[a]}\n{titles[b]}" for name, (a, _, b) in parted.items()}
    return Scoring(
        criterion,
        sign=-1 if keys.select_on in ("auc", "ndcg") else 1,
        online_metric=online,
        error_name=titles["error"],
        headings=headings | OF_THE_WEIGHTS,
        first_columns=("online_error", "test_error"),
        unlisted=set() if keys.task or keys.select_on == "ndcg" else ONLY_WITH_A_TASK,
    )
