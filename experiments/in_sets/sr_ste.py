"""The usual way to train N:M weights: a dense copy, and gradients passed straight through."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import adaprox

DECAY = 2e-4  # the paper's


def sr_ste(
    optimizer: optax.GradientTransformation, budget: adaprox.Constraint
) -> optax.GradientTransformation:
    """Keeps the largest weights, and decays the others (Zhou and others, 2021)."""

    def init(params: Any) -> Any:
        return jnp.int32(0), jax.tree.map(jnp.copy, params), optimizer.init(params)

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        count, dense, inner = state
        gradients = optax.tree.add_scale(gradients, DECAY, optax.tree.sub(dense, params))
        updates, inner = optimizer.update(gradients, inner, dense)
        dense = optax.apply_updates(dense, updates)
        largest = adaprox.prox(dense, 1.0, constraint=budget.at_step(count))
        return optax.tree.sub(largest, params), (count + 1, dense, inner)

    return optax.GradientTransformation(init, update)
