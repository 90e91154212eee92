"""One setting's training step on a user's model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adaprox.algorithms.by_name.builder import OptimizerBuilder
from adaprox.algorithms.by_name.family import Family
from adaprox.core.npz_arrays import is_key
from adaprox.core.precision import PyTree
from adaprox.core.system.device_memory import COPIES_IN_A_STEP, tree_bytes
from adaprox.tasks.named_arrays import Named
from adaprox.tasks.objective import Changes, Objective
from adaprox.tracing.walker import equations_in, name_of


class TrainingState(NamedTuple):
    weights: Named
    state: Named  # such as batch statistics
    optimizer: Any


class Learner:
    """`numbers` are one setting's, and are traced."""

    def __init__(self, objective: Objective, builder: OptimizerBuilder, family: Family) -> None:
        self.objective, self.builder, self.family = objective, builder, family
        self.step = jax.jit(self._step)
        arrays, batch, key = objective.example
        numbers = dict.fromkeys(family.number_keys, np.float32(1))
        carry = jax.eval_shape(self.start, numbers, arrays)
        program = self.step.trace(carry, numbers, batch, key).jaxpr
        self.primitives = set(map(name_of, equations_in(program)))
        self.peak_bytes = COPIES_IN_A_STEP * tree_bytes(carry) + objective.bytes_in_a_step

    def _optimizer(self, numbers: dict[str, Any]) -> optax.GradientTransformationExtraArgs:
        return self.builder.optimizer(self.family, self.family.arguments(numbers))

    def start(self, numbers: dict[str, Any], arrays: Named) -> TrainingState:
        weights, state = self.objective.apart(arrays)
        carry = TrainingState(weights, state, self._optimizer(numbers).init(weights))
        return _typed_like(carry, carry)

    def _step(
        self, carry: TrainingState, numbers: dict[str, Any], batch: PyTree, key: jax.Array
    ) -> tuple[TrainingState, jax.Array]:
        def loss(weights: Named) -> tuple[jax.Array, Changes]:
            return self.objective.loss(weights | carry.state, batch, key)

        def value_fn(weights: Named) -> jax.Array:
            return loss(weights)[0]

        (value, changed), gradients = jax.value_and_grad(loss, has_aux=True)(carry.weights)
        gradients = jax.tree.map(jnp.conj, gradients)  # the way up, for complex weights
        # Implicit steps, line searches and second-order methods ask for more than gradients.
        extra = {"value": value, "grad": gradients, "value_fn": value_fn}
        if self.family.name.endswith("sophia"):
            extra = {"obj_fn": value_fn}
        weights = carry.weights | changed.weights
        updates, optimizer = self._optimizer(numbers).update(
            gradients, carry.optimizer, weights, **extra
        )
        moved = TrainingState(
            optax.apply_updates(weights, updates), carry.state | changed.state, optimizer
        )
        return _typed_like(moved, carry), value.astype(float)

    def finish(self, carry: TrainingState, numbers: dict[str, Any]) -> Named:
        weights = self.builder.final_weights(self.family, numbers, carry.weights, carry.optimizer)
        return weights | carry.state


def _typed_like(new: TrainingState, old: TrainingState) -> TrainingState:
    """A traced number widens half-precision state, which a Python number would not."""
    return jax.tree.map(
        lambda x, like: x if is_key(x) else jnp.asarray(x).astype(jnp.result_type(like)), new, old
    )
