"""A user's model as the task of a sweep, whose unit of work is the step."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.algorithms.by_name.builder import OptimizerBuilder
from adaprox.algorithms.by_name.entry import Entry
from adaprox.algorithms.by_name.family import Family
from adaprox.core.errors import InputError
from adaprox.core.npz_arrays import from_stored, to_stored
from adaprox.core.scoring import Scoring
from adaprox.core.storage import Arrays
from adaprox.tasks.config_keys import TaskKeys
from adaprox.tasks.default_layout import with_needed_layout
from adaprox.tasks.evaluation import Evaluator
from adaprox.tasks.learner import Learner
from adaprox.tasks.objective import Objective
from adaprox.tasks.saved_weights import require_distinct_names, save_weights
from adaprox.tasks.splits import Split
from adaprox.tasks.task import Task
from adaprox.tasks.trainer import SequentialTrainer, Steps, VmappedTrainer

# Between two chances to show progress and to checkpoint: under a second of a core's work a setting.
CHUNK_BYTES, MAX_CHUNK_STEPS = 2**28, 256
HEADINGS = {"train": "train", "validation": "valid.", "test": "test"}


class ModelTask:
    """It meets `adaprox.runner.protocol.SweepTask`, which documents its members."""

    to_save_memory = "use a smaller batch_size, or a smaller model"
    parts = (None,)
    is_streamed = False
    folded = refit = None

    def __init__(
        self, task: Task, keys: TaskKeys, seeds: Sequence[int], passes: int, best_pass: bool = False
    ) -> None:
        given = {"train": task.train, "validation": task.validation, "test": task.test}
        self.keys, self.best_pass = keys, best_pass
        self.splits = {
            name: Split(name, tree)
            for name, tree in given.items()
            if name != "test" or tree is not None
        }
        train = self.splits["train"]
        self.batch_size = min(keys.batch_size, train.rows)
        self.rows = math.ceil(train.rows / self.batch_size)

        models = {seed: task.init(jax.random.key(seed)) for seed in seeds}
        self.objective = Objective(task, models[seeds[0]], train.take(slice(self.batch_size)))
        require_distinct_names(self.objective.structure.nested(self.objective.example[0]))
        self.initial = {
            seed: jax.device_get(self.objective.structure.arrays(model))
            for seed, model in models.items()
        }
        self._first = self.initial[seeds[0]]
        self.evaluator = Evaluator(self.objective, self.splits, self.batch_size)
        self.builder = OptimizerBuilder(
            self.rows * passes,
            self.objective.trained,
            lambda: self.objective.layout,
            keys.shared_arguments,
        )
        self.chunk_steps = int(
            np.clip(CHUNK_BYTES // self.objective.bytes_in_a_step, 1, MAX_CHUNK_STEPS)
        )
        self.scoring = _scoring(keys, self.evaluator.metric_names, list(self.splits)[-1])

    def check(self, entry: Entry, family: Family, numbers: dict[str, float]) -> None:
        entry.require_keys()
        self.builder.optimizer(family, family.arguments(numbers))

    def describe(self) -> list[str]:
        weights, state = self.objective.apart(self.objective.example[0])
        rows = ", ".join(f"{split.rows:,} {name}" for name, split in self.splits.items())
        doubtful = [where for split in self.splits.values() for where in split.not_finite()]
        return [
            f"{sum(x.size for x in weights.values()):,} weights in {len(weights):,} leaves"
            + f", and {len(state):,} leaves of state" * bool(state),
            f"{rows} rows; {self.builder.steps:,} steps of {self.batch_size:,} rows",
            *(f"Warning: {where} holds NaN or infinity" for where in doubtful),
        ]

    def contents(self) -> Iterator[Any]:
        for split in self.splits.values():
            yield from _buffers(split.arrays)
        yield str({name: (x.dtype.name, x.shape) for name, x in self._first.items()}).encode()

    def code(self) -> Iterator[Any]:
        yield from self.objective.code()
        for arrays in self.initial.values():
            yield from _buffers(arrays)

    def probe(self) -> list[float]:
        """The loss and the metrics on one batch: at the start, and where no weight is 0."""
        (_, batch, key), rng = self.objective.example, np.random.default_rng(0)
        moved = self._first | {
            name: (x + 0.1 * (rng.random(x.shape, np.float32) - 0.5)).astype(x.dtype)
            for name, x in self.objective.apart(self._first)[0].items()
        }
        found = [
            (self.objective.loss(arrays, batch, key)[0], self.objective.metrics(arrays, batch, key))
            for arrays in (self._first, moved)
        ]
        return list(map(float, jax.tree.leaves(found)))

    def chunks(
        self, seed: int, part: int | None, rows: int, passes: int, seen: int = 0
    ) -> Iterator[Steps]:
        train = self.splits["train"]
        batches = train.batches(self.batch_size, seed if self.keys.shuffle else None, passes)
        batches = itertools.islice(batches, seen, None)
        span = rows if self.best_pass else rows * passes  # no chunk crosses the end of one
        while seen < rows * passes:
            length = min(self.chunk_steps, span - seen % span)
            taken = np.array(list(itertools.islice(batches, length)), np.int32)
            padded = np.resize(taken, (self.chunk_steps, self.batch_size))
            yield Steps(*train.for_device(padded), length, seen, np.uint32(seed % 2**32))
            seen += length

    def trainer(self, family: Family) -> VmappedTrainer:
        weights, _ = self.objective.apart(self._first)
        learner = Learner(self.objective, self.builder, with_needed_layout(family, weights))
        in_turn = jax.default_backend() == "cpu" and "conv_general_dilated" in learner.primitives
        kind = SequentialTrainer if in_turn else VmappedTrainer
        return kind(learner, self.initial, self.evaluator)

    def baseline(self) -> dict[str, float]:
        return {}

    def _arrays(self, kept: Sequence[Arrays]) -> Arrays:
        like = enumerate(self.objective.example[0].items())
        return {name: from_stored(kept[0][f"leaf{i}"], x) for i, (name, x) in like}

    def model(self, setting: dict[str, Any], kept: Sequence[Arrays]) -> Any:
        return self.objective.structure.model(jax.tree.map(jnp.asarray, self._arrays(kept)))

    def save(self, model: Any, kept: Sequence[Arrays], folder: Path) -> None:
        save_weights(folder, self.objective.structure, self._arrays(kept))


def _buffers(arrays: Arrays) -> Iterator[Any]:
    for name, array in arrays.items():
        yield f"{name} {array.dtype} {array.shape}".encode()
        yield np.ascontiguousarray(to_stored(array)).data


def _scoring(keys: TaskKeys, metrics: Sequence[str], last_split: str) -> Scoring:
    chosen_on, offered = keys.maximize or keys.minimize or "loss", ["loss", *metrics]
    if chosen_on not in offered:
        raise InputError(f"the task has no metric {chosen_on!r}, only {', '.join(offered)}")
    criterion, losses = f"validation_{chosen_on}", [f"{split}_loss" for split in HEADINGS]
    shown = *losses, criterion, *(f"{last_split}_{metric}" for metric in metrics)
    parted = {name: name.partition("_") for name in shown}
    headings = {name: f"{HEADINGS[a]}\n{b}" for name, (a, _, b) in parted.items()}
    return Scoring(
        criterion,
        sign=-1 if keys.maximize else 1,
        online_metric="first_pass_loss",
        error_name="loss",
        headings=headings | {"nonzero_fraction": "non-\nzero"},
        first_columns=losses,
        unlisted={"first_pass_loss"},
        counts_steps=True,
    )
