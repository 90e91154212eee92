"""Reductions over each group, which is a column."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from adaprox.core.sharding import is_on_one_cpu


def group_sum(formula: Callable[..., jax.Array], *arrays: jax.Array) -> jax.Array:
    """The formula, summed over each group.

    On a CPU, XLA vectorises a formula only outside a reduction. So there a few slices are added
    first, and the `where` keeps that apart from the sum of what is left.
    """
    slices = math.gcd(arrays[0].shape[-2], 8) if is_on_one_cpu(arrays) else 1
    first, *others = map(formula, *(jnp.split(x, slices, axis=-2) for x in arrays))
    partial = sum(others, first)
    return jnp.sum(jnp.where(partial == 0, 0, partial), axis=-2, keepdims=True)
