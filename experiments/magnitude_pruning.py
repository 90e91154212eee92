"""Gradual magnitude pruning (Zhu and Gupta, 2017), the usual way to prune in training."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import adaprox

PRUNE_EVERY = 10


def magnitude_pruning(
    optimizer: optax.GradientTransformation, budget: adaprox.Constraint
) -> optax.GradientTransformation:
    """Every few steps, the smallest weights that are beyond the budget are dropped for good."""

    def survivors(alive: Any, weights: Any, count: jax.Array) -> Any:
        kept = adaprox.prox(weights, 1.0, constraint=budget.at_step(count))
        return jax.tree.map(lambda a, x, y: a & (x == y), alive, kept, weights)

    def init(params: Any) -> Any:
        return jnp.int32(0), optax.tree.ones_like(params, bool), optimizer.init(params)

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        count, alive, inner = state
        updates, inner = optimizer.update(gradients, inner, params)
        alive = jax.lax.cond(
            count % PRUNE_EVERY == 0, lambda: survivors(alive, params, count), lambda: alive
        )
        updates = jax.tree.map(lambda a, u, x: jnp.where(a, u, -x), alive, updates, params)
        return updates, (count + 1, alive, inner)

    return optax.GradientTransformation(init, update)
