"""The usual ways to train few-bit and N:M weights: a dense copy, and gradients passed through."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import adaprox

SR_STE_DECAY = 2e-4  # the paper's


def by_largest(w: jax.Array, inputs: tuple[int, ...]) -> jax.Array:
    """4 bits, with the scale that covers each output's weights."""
    scale = abs(w).max(inputs, keepdims=True) / 7
    return scale * jnp.round(w / scale)


def by_range(w: jax.Array, inputs: tuple[int, ...]) -> jax.Array:
    """2 bits, with the scale and the zero point that cover each output's weights."""
    low, high = (f(w, inputs, keepdims=True, initial=0) for f in (jnp.min, jnp.max))
    scale = (high - low) / 3
    zero = jnp.round(-low / scale)
    return scale * (jnp.clip(jnp.round(w / scale) + zero, 0, 3) - zero)


def by_mean(w: jax.Array, inputs: tuple[int, ...]) -> jax.Array:
    """Ternary, with BitNet b1.58's scale for each output (Ma and others, 2024)."""
    scale = abs(w).mean(inputs, keepdims=True)
    return scale * jnp.clip(jnp.round(w / scale), -1, 1)


def quantization_aware(
    optimizer: optax.GradientTransformation,
    rounded: Callable[[jax.Array, tuple[int, ...]], jax.Array],
    layout: adaprox.Layout,
) -> optax.GradientTransformation:
    def of_leaf(w: jax.Array, leaf: Any) -> jax.Array:
        return rounded(w, leaf.inputs) if leaf.role == "kernel" else w

    return _through(optimizer, lambda w, _: jax.tree.map(of_leaf, w, layout.like(w)), 0.0)


def sr_ste(
    optimizer: optax.GradientTransformation, budget: adaprox.Constraint
) -> optax.GradientTransformation:
    """Keeps the largest weights, and decays the others (Zhou and others, 2021)."""

    def largest(weights: Any, count: jax.Array) -> Any:
        return adaprox.prox(weights, 1.0, constraint=budget.at_step(count))

    return _through(optimizer, largest, SR_STE_DECAY)


def _through(
    optimizer: optax.GradientTransformation, used: Callable[[Any, jax.Array], Any], decay: float
) -> optax.GradientTransformation:
    """`optimizer` trains a dense copy, and the model has the weights `used(copy, step)`."""

    def init(params: Any) -> Any:
        return jnp.int32(0), jax.tree.map(jnp.copy, params), optimizer.init(params)

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        count, dense, inner = state
        gradients = optax.tree.add_scale(gradients, decay, optax.tree.sub(dense, params))
        updates, inner = optimizer.update(gradients, inner, dense)
        dense = optax.apply_updates(dense, updates)
        return optax.tree.sub(used(dense, count), params), (count + 1, dense, inner)

    return optax.GradientTransformation(init, update)
