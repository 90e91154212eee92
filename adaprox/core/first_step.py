"""Lets a state start from the weights of the first step, which may be loaded after `init`."""

from collections.abc import Callable

import jax
import optax

from adaprox.core.precision import PyTree

FEW_WEIGHTS = 2**14  # which take less time to copy than a branch takes


def if_first(is_first: jax.Array, fresh: Callable[[], PyTree], kept: PyTree) -> PyTree:
    """`fresh()` in the first step, and `kept` in the others."""
    if optax.tree.size(kept) <= FEW_WEIGHTS:
        return optax.tree.where(is_first, optax.tree.cast_like(fresh(), kept), kept)
    return jax.lax.cond(is_first, lambda _: optax.tree.cast_like(fresh(), kept), lambda x: x, kept)
