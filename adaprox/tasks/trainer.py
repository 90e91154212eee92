"""Trains the settings of one family side by side. See `adaprox.runner.protocol.Trainer`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.algorithms.by_name.family import Numbers, setting_count
from adaprox.core.npz_arrays import to_stored
from adaprox.core.precision import PyTree
from adaprox.core.storage import Arrays
from adaprox.tasks.evaluation import Evaluator
from adaprox.tasks.learner import Learner, TrainingState
from adaprox.tasks.named_arrays import Named

DECOMPOSITIONS = {"eigh", "eig", "svd", "qr", "geqrf", "lu", "cholesky", "triangular_solve"}
STEP_KEYS = 2**31 - 1  # folded into the seed's key: `init` splits that key into smaller numbers


class Steps(NamedTuple):
    """A run of steps. All have one shape, of which the last uses only a part."""

    table: PyTree
    batches: np.ndarray  # (steps, batch size) of the table's rows
    length: int
    first: int  # the number of its first step in the whole run
    seed: np.uint32

    def inputs(self, i: Any) -> tuple[PyTree, jax.Array]:
        batch = jax.tree.map(lambda column: column[self.batches[i]], self.table)
        stream = jax.random.fold_in(jax.random.key(self.seed), STEP_KEYS)
        return batch, jax.random.fold_in(stream, self.first + i)


class VmappedTrainer:
    """A compiled loop, under `vmap`."""

    description = "settings side by side, in one compiled loop"
    runs_in_jax = True

    def __init__(self, learner: Learner, initial: dict[int, Named], evaluator: Evaluator) -> None:
        self.learner, self.initial, self.evaluator = learner, initial, evaluator
        self.bytes_per_setting = learner.peak_bytes
        self.decomposes = bool(learner.primitives & DECOMPOSITIONS)
        self._start = jax.jit(self._start_settings)
        self._finish = jax.jit(self._finish_settings)
        self._advance = jax.jit(self._advance_settings, donate_argnums=0)

    def _start_settings(self, numbers: Numbers, arrays: Named) -> Any:
        return jax.vmap(self.learner.start, (0, None), axis_size=setting_count(numbers))(
            numbers, arrays
        )

    def _advance_settings(self, states: Any, numbers: Any, steps: Steps) -> tuple[Any, jax.Array]:
        def run(start: TrainingState, numbers: dict[str, Any]) -> tuple[TrainingState, jax.Array]:
            def step(
                i: jax.Array, carry: tuple[TrainingState, jax.Array]
            ) -> tuple[TrainingState, jax.Array]:
                state, value = self.learner.step(carry[0], numbers, *steps.inputs(i))
                return state, carry[1].at[i].set(value)

            return jax.lax.fori_loop(0, steps.length, step, (start, jnp.zeros(len(steps.batches))))

        if setting_count(numbers) > 1:
            return jax.vmap(run)(states, numbers)
        alone = run(*jax.tree.map(lambda x: x[0], (states, numbers)))
        return jax.tree.map(lambda x: x[None], alone)

    def _finish_settings(self, states: Any, numbers: Numbers) -> Any:
        return jax.vmap(self.learner.finish)(states, numbers)

    def start(self, numbers: Numbers, seed: int, part: int | None) -> Any:
        return self._start(numbers, self.initial[seed])

    def advance(self, state: Any, numbers: Numbers, chunk: Steps) -> tuple[Any, np.ndarray]:
        state, losses = self._advance(state, numbers, chunk)
        return state, np.asarray(losses).T[: chunk.length]

    def finish(self, state: Any, numbers: Numbers, part: int | None) -> list[Named]:
        stacked = jax.device_get(self._finish(state, numbers))
        return [
            {k: x[setting, ...] for k, x in stacked.items()}
            for setting in range(setting_count(numbers))
        ]

    def assess(self, trained: list[Named], part: int | None) -> tuple[Arrays, np.ndarray]:
        return self.evaluator(trained)

    def keep(self, trained: list[Named], setting: int) -> Arrays:
        names = enumerate(self.learner.objective.structure.names)
        return {f"leaf{i}": to_stored(trained[setting][name]).copy() for i, name in names}


class SequentialTrainer(VmappedTrainer):
    """A compiled step. On a CPU, XLA's convolutions are slow in a loop, and slower under `vmap`."""

    description = "settings in turn, with one compiled step, as it has convolutions"

    def _start_settings(self, numbers: Numbers, arrays: Named) -> list[TrainingState]:
        return [self.learner.start(each, arrays) for each in _by_setting(numbers)]

    def _advance_settings(self, states: Any, numbers: Any, steps: Steps) -> tuple[Any, jax.Array]:
        """One setting, and the last of these steps."""
        return self.learner.step(states, numbers, *steps.inputs(steps.length - 1))

    def _finish_settings(self, states: Any, numbers: Numbers) -> list[Named]:
        return list(map(self.learner.finish, states, _by_setting(numbers)))

    def advance(self, state: Any, numbers: Numbers, chunk: Steps) -> tuple[Any, np.ndarray]:
        losses = np.zeros((chunk.length, len(state)))
        for setting, each in enumerate(_by_setting(numbers)):
            for i in range(chunk.length):
                step = chunk._replace(length=i + 1)
                state[setting], losses[i, setting] = self._advance(state[setting], each, step)
        return state, losses

    def finish(self, state: Any, numbers: Numbers, part: int | None) -> list[Named]:
        return jax.device_get(self._finish(state, numbers))


def _by_setting(numbers: Numbers) -> list[dict[str, Any]]:
    return [
        {key: x[setting] for key, x in numbers.items()} for setting in range(setting_count(numbers))
    ]
