"""A linear model as the task of a sweep: the one place where the engines meet a config."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from adaprox.algorithms.family import Family, Numbers
from adaprox.core.errors import InputError
from adaprox.core.storage import Arrays
from adaprox.data import Dataset, load, load_stream
from adaprox.linear.engines.choice import engine_for
from adaprox.linear.engines.engine import Engine, Weights
from adaprox.linear.feed import Chunk, feed
from adaprox.linear.figures import Figures, errors, evaluate
from adaprox.linear.linear_keys import LinearKeys
from adaprox.linear.model import MODEL, LinearModel
from adaprox.linear.optimizers import optimizer_for, require_suitable
from adaprox.linear.problem import Problem

HEADINGS = {
    "online_error": "online\nerror",
    "validation_error": "valid.\nerror",
    "test_error": "test\nerror",
    "test_log_loss": "test\nlog-loss",
    "test_auc": "test\nAUC",
    "test_average_precision": "test\nAP",
    "test_precision_at_10": "test\nP@10",
    "nonzero_fraction": "non-\nzero",
    "nonzero_features": "features\nkept",
    "solver_residual": "solver\nresidual",
}


class LinearTask:
    """It meets `adaprox.runner.protocol.SweepTask`, which documents its members."""

    headings = HEADINGS
    to_save_memory = "use fewer features, as `hash_bits` gives"

    def __init__(self, keys: LinearKeys, data: Dataset | None = None) -> None:
        self.keys, self._given = keys, data

    @cached_property
    def problem(self) -> Problem:
        keys, data = self.keys, self._given
        if (keys.data is None) == (data is None):
            raise InputError("give the data once: as `data:` in the config, or as an argument")
        if data and keys.stream:
            raise InputError("stream needs a file, named by `data:` in the config")
        read = load_stream if keys.stream else load
        source = read(keys.data, regression=keys.loss == "squared") if keys.data else data
        assert source is not None
        problem = Problem(keys.options, source)
        return problem.holding_out(keys.validation) if keys.validation else problem

    @property
    def rows(self) -> int:
        return self.problem.rows

    @property
    def parts(self) -> list[int | None]:
        return self.problem.topics

    @property
    def criterion(self) -> str:
        return "validation_error" if self.keys.validation else "online_error"

    @property
    def error_name(self) -> str:
        return "squared error" if self.problem.data.labels.kind == "regression" else "error"

    def check(self, family: Family, numbers: dict[str, float]) -> None:
        require_suitable(family, self.keys.options)
        optimizer_for(family, numbers, self.keys.loss, -1)

    def describe(self) -> list[str]:
        problem, test = self.problem, self.problem.data.test
        trained = f"{problem.rows:,} training {'pairs' if problem.is_ranking else 'rows'}"
        sizes = f"{trained}, {len(test) if test else 0:,} test rows, {problem.width:,} features"
        return [*problem.data.notes, sizes]

    def contents(self) -> Iterator[Any]:
        for path in self.keys.data.files() if self.keys.data else ():
            with path.open("rb") as file:
                yield hashlib.file_digest(file, "sha256").digest()
        data = self.problem.data
        if self.keys.data is None and isinstance(data, Dataset):
            yield repr(data.labels).encode()
            for part in filter(None, (data.train, self.problem.validation, data.test)):
                x: Any = part.features
                arrays = [x.data, x.indices, x.indptr] if sparse.issparse(x) else [x]
                for array in (*arrays, part.targets, part.queries):
                    yield b"" if array is None else np.ascontiguousarray(array).data

    def chunks(self, seed: int, part: int | None, rows: int, passes: int) -> Iterator[Chunk]:
        return feed(self.problem, seed, part, rows, passes)

    def trainer(self, family: Family) -> "LinearTrainer":
        return LinearTrainer(self.problem, engine_for(self.problem, family))

    def model(self, setting: dict[str, Any], kept: Sequence[Arrays]) -> LinearModel:
        data, shape = self.problem.data, (self.problem.width, self.problem.outputs)
        columns = [
            sparse.coo_array((part["weights"], np.unravel_index(part["positions"], shape)), shape)
            for part in kept
        ]
        weights = sparse.hstack(columns, format="coo")
        bias = np.concatenate([part["bias"] for part in kept])
        return LinearModel(weights, bias, setting, self.keys.loss, data.labels, data.encoder)

    def save(self, model: LinearModel, folder: Path) -> None:
        model.save(folder / MODEL)


class LinearTrainer:
    """An engine, with its scores turned into errors and its weights into figures."""

    def __init__(self, problem: Problem, engine: Engine) -> None:
        self.problem, self.engine = problem, engine
        self.description, self.bytes_per_lane = engine.description, engine.bytes_per_lane

    def start(self, numbers: Numbers) -> Any:
        return self.engine.start(numbers)

    def advance(self, state: Any, numbers: Numbers, chunk: Chunk) -> tuple[Any, np.ndarray]:
        state, scores = self.engine.advance(state, numbers, chunk)
        made = errors(self.problem, scores, chunk.targets)
        finite = np.isfinite(scores.sum(axis=(0, 1), dtype=float))
        return state, made if finite.all() else np.where(finite, made, np.nan)

    def finish(self, state: Any, numbers: Numbers) -> Weights:
        return self.engine.finish(state, numbers)

    def assess(self, trained: Weights, part: int | None) -> tuple[Figures, np.ndarray]:
        problem = self.problem
        figures: Figures = {}
        for split, examples in ("validation", problem.validation), ("test", problem.data.test):
            if examples is not None:
                found = evaluate(problem, trained, examples, part)
                figures |= {f"{split}_{name}": values for name, values in found.items()}
        used = trained.weights != 0
        figures["nonzero_fraction"] = used.mean(axis=(0, 1))
        if problem.outputs > 1:
            figures["nonzero_features"] = used.any(axis=1).mean(axis=0)
        if trained.residual is not None:
            figures["solver_residual"] = trained.residual
        total = trained.weights.sum(axis=(0, 1), dtype=float) + trained.bias.sum(axis=0)
        return figures, np.isfinite(total)

    def keep(self, trained: Weights, lane: int) -> Arrays:
        weights = trained.weights[..., lane].ravel()
        positions = np.flatnonzero(weights)
        return {
            "positions": positions,
            "weights": weights[positions],
            "bias": trained.bias[:, lane],
        }
