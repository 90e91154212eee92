"""The layers that a term applies to, as the rows of one array, so that few kernels are compiled."""

import functools
import math
from collections.abc import Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.layout import Axes
from adaprox.core.precision import PyTree
from adaprox.core.sharding import REPLICATED, resharded, with_out_sharding
from adaprox.core.trained_leaves import restricted
from adaprox.geometry.terms import Term
from adaprox.solvers.reductions import MAX, reduce_together

Shape: TypeAlias = tuple[int, ...]
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class Layers:
    """A leaf is one layer, unless a layout says that it is a stack of them."""

    def __init__(self, term: Term, like: PyTree) -> None:
        self.like = jax.tree.map(lambda x: x if x.size else None, term.select(like, like))
        leaves = jax.tree.leaves_with_path(self.like)
        self.forms = [(x.shape, term.stack_in(x.shape, path)) for path, x in leaves]

    def _with_forms(self, tree: PyTree) -> Iterator[tuple[jax.Array, Shape, Axes]]:
        leaves = jax.tree.leaves(restricted(tree, self.like))
        return ((x, *form) for x, form in zip(leaves, self.forms, strict=True))

    def sample(self, tree: PyTree, size: int) -> jax.Array:
        """So many entries of each layer, spread evenly over it."""
        return jnp.concatenate([_sample(*each, size) for each in self._with_forms(tree)])

    def are_zero(self, tree: PyTree) -> jax.Array:
        return jnp.concatenate([_are_zero(*each) for each in self._with_forms(tree)])

    def spread(self, values: jax.Array) -> PyTree:
        """From a value for each layer to arrays that broadcast against the leaves."""
        shapes = [_one_for_a_layer(*form) for form in self.forms]
        parts = jnp.split(values, np.cumsum(list(map(math.prod, shapes)))[:-1])
        return jax.tree.unflatten(jax.tree.structure(self.like), map(jnp.reshape, parts, shapes))


def _one_for_a_layer(shape: Shape, stack: Axes) -> Shape:
    return tuple(n if axis in stack else 1 for axis, n in enumerate(shape)) if stack else ()


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _sample(x: jax.Array, shape: Shape, stack: Axes, size: int) -> jax.Array:
    within = [1 if axis in stack else n for axis, n in enumerate(shape)] or [1]
    layers = _one_for_a_layer(shape, stack) or [1] * len(within)
    places = (np.arange(size) * _GOLDEN_RATIO % 1 * math.prod(within)).astype(int)
    firsts = np.unravel_index(np.arange(math.prod(layers))[:, None], layers)
    indices = tuple(map(np.add, firsts, np.unravel_index(places, within)))
    return with_out_sharding(REPLICATED, lambda x: jnp.broadcast_to(x, shape or 1)[indices], x)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _are_zero(x: jax.Array, shape: Shape, stack: Axes) -> jax.Array:
    """As `~jnp.any`, in one kernel for its three."""
    within = tuple(axis for axis in range(len(shape)) if axis not in stack)
    flags = (x if x.shape == shape else jnp.broadcast_to(x, shape)) != 0
    [found] = reduce_together([flags.astype(jnp.int32)], [MAX._replace(neutral=0)], within)
    return resharded(REPLICATED, found).ravel() == 0
