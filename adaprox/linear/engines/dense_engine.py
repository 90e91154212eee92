"""A scan that updates every weight in every round, for any optimiser."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse

from adaprox.algorithms.by_name.family import Family, Numbers, setting_count
from adaprox.algorithms.wrappers.averaging import average_of
from adaprox.core.system.device_memory import COPIES_IN_A_STEP, tree_bytes
from adaprox.lazy.row_optimizer import RowOptimizer, RowsAndRest, holding_weights
from adaprox.linear.engines.batches import in_batches, labels_in_batches, run_if
from adaprox.linear.engines.engine import Weights
from adaprox.linear.engines.feed import Chunk, chunk_rows
from adaprox.linear.engines.learner import LinearLearner
from adaprox.linear.engines.xla_options import compiled_scan
from adaprox.linear.problem import Problem

MAX_BLOCK_VALUES = 2**23


class DenseEngine:
    runs_in_jax = True

    def __init__(self, problem: Problem, family: Family, reason: str | None = None) -> None:
        self.problem, self.description = problem, "dense" + (f", as {reason}" if reason else "")
        # With features innermost, a feature's group is reduced across whole vectors.
        self.learner = LinearLearner(problem, family, label_axis=0)
        batch = problem.options.batch_size
        self.steps = max(min(chunk_rows(problem), MAX_BLOCK_VALUES // problem.width) // batch, 1)
        self.start = jax.jit(jax.vmap(self._start))
        self.scan = compiled_scan(self._scan)

    @property
    def bytes_per_setting(self) -> int:
        numbers = dict.fromkeys(self.learner.family.number_keys, jnp.float32(1))
        return COPIES_IN_A_STEP * tree_bytes(jax.eval_shape(self._start, numbers))

    def _optimizer(self, numbers: dict[str, Any]) -> RowOptimizer:
        return self.learner.optimizer(numbers, holding_weights)

    def _start(self, numbers: dict[str, Any], params: RowsAndRest | None = None) -> Any:
        state = self._optimizer(numbers).init(params or self.learner.start(self.problem.width))
        return state, _residual(state)

    def start_at(self, numbers: Numbers, known: Weights) -> Any:
        return jax.jit(jax.vmap(self._start, (0, None)))(numbers, self.learner.start_at(known))

    def rebased(self, state: Any, numbers: Numbers, known: Weights) -> Any:
        return jax.vmap(lambda own: self.learner.rebased(own, known))(state[0]), state[1]

    def export(self, state: Any, setting: int) -> list[np.ndarray]:
        return [np.asarray(x[setting : setting + 1]) for x in jax.tree.leaves(state)]

    def restore(self, blank: Any, arrays: list[np.ndarray]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(blank), arrays)

    def _scan(self, state: Any, numbers: Numbers, batches: Any) -> tuple[Any, jax.Array]:
        def of_setting(carry: Any, numbers: Any, features: jax.Array, *labels: jax.Array) -> Any:
            state, worst = carry
            state, scores = self.learner.learn(
                self._optimizer(numbers),
                state,
                lambda matrix: _product(features, matrix.T),
                lambda slopes: _product(slopes.T, features),
                *labels,
            )
            return (state, jax.tree.map(jnp.maximum, worst, _residual(state))), scores

        def step(state: Any, batch: Any) -> tuple[Any, jax.Array]:
            _, targets, count, _ = batch
            of_all = jax.vmap(of_setting, (0, 0, None, None, None, None), (0, -1))
            blank = jnp.zeros((*targets.shape, setting_count(numbers)), jnp.float32)
            return run_if(count > 0, lambda state: of_all(state, numbers, *batch), state, blank)

        return jax.lax.scan(step, state, batches)

    def advance(self, state: Any, numbers: Numbers, chunk: Chunk) -> tuple[Any, np.ndarray]:
        batch, scores = self.problem.options.batch_size, []
        for start in range(0, len(chunk.rows), self.steps * batch):
            block = slice(start, start + self.steps * batch)
            features = chunk.features[chunk.rows[block]]
            features = features.toarray() if sparse.issparse(features) else features
            labels = labels_in_batches(chunk, block, self.steps, batch)
            batches = in_batches(features, self.steps, batch)[0], *labels
            state, block_scores = self.scan(state, numbers, batches)
            scores.append(np.concatenate(np.asarray(block_scores))[: len(features)])
        return state, np.concatenate(scores)

    def finish(self, state: Any, numbers: Numbers) -> Weights:
        held, worst = state
        weights = held.weights
        if self.learner.family.averaging:
            weights = average_of(held.inner)
        # Both become (features, outputs, settings); labels that are apart already come last.
        order = (1, 2, 0) if self.learner.labels_apart else (2, 1, 0)
        matrix, bias = jax.tree.map(lambda x: np.transpose(np.asarray(x), order), weights)
        bias = np.zeros_like(matrix[0]) if bias is None else bias[0]
        return Weights(matrix, bias, None if worst is None else np.asarray(worst))


def _residual(state: Any) -> jax.Array | None:
    residual = optax.tree.get(state.inner, "residual")
    return None if residual is None else residual.max()


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    if left.shape[1] == 1:  # an outer product fuses with the update; a matmul would not
        return left * right
    return jnp.matmul(left, right, precision="highest")
