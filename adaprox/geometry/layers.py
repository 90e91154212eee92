"""The layers that a term applies to, as the rows of one array, so that few kernels are compiled."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from adaprox.core.layout import Axes
from adaprox.core.precision import PyTree
from adaprox.core.sharding import REPLICATED, is_on_one_device, resharded
from adaprox.core.trained_leaves import restricted
from adaprox.geometry.terms import Term
from adaprox.solvers.reductions import MAX, reduce_together, rough_sums

Shape: TypeAlias = tuple[int, ...]
Terms: TypeAlias = Callable[..., Sequence[jax.Array]]
SAMPLE_SIZE = 16
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class Layers:
    """A leaf is one layer, unless a layout says that it is a stack of them."""

    def __init__(self, term: Term, like: PyTree) -> None:
        self.like = jax.tree.map(lambda x: x if x.size else None, term.select(like, like))
        leaves = jax.tree.leaves_with_path(self.like)
        self.forms = [(x.shape, term.stack_in(x.shape, path)) for path, x in leaves]
        self.size = sum(x.size for _, x in leaves)

    def _with_forms(self, tree: PyTree) -> Iterator[tuple[jax.Array, Shape, Axes]]:
        leaves = jax.tree.leaves(restricted(tree, self.like))
        return ((x, *form) for x, form in zip(leaves, self.forms, strict=True))

    def if_any_is_zero(
        self, tree: PyTree, function: Callable[[], PyTree], or_if: ArrayLike = False
    ) -> PyTree:
        """`function()`, or zeros like it if no layer of `tree` can be all zeros.

        A few entries of each layer mostly show that, so a step need not read the whole tree.
        """
        if is_on_one_device(tree):
            samples = [_zeros_in_sample(*each) for each in self._with_forms(tree)]
            may_be_zero = jnp.concatenate(samples).all(1)
        else:
            may_be_zero = self.are_zero(tree)  # a sample would have to be gathered
        otherwise = optax.tree.zeros_like(jax.eval_shape(function))
        return jax.lax.cond(may_be_zero.any() | or_if, function, lambda: otherwise)

    def sums(self, terms: Terms, *trees: PyTree) -> jax.Array:
        """For each of the `terms` of the trees' leaves, its sum over each layer."""
        leaves = zip(*(jax.tree.leaves(restricted(x, self.like)) for x in trees), strict=True)
        pairs = zip(self.forms, leaves, strict=True)
        return jnp.concatenate([_sums(terms, *form, *each) for form, each in pairs], axis=1)

    def are_zero(self, tree: PyTree) -> jax.Array:
        return jnp.concatenate([_are_zero(*each) for each in self._with_forms(tree)])

    def spread(self, values: jax.Array) -> PyTree:
        """From a value for each layer to arrays that broadcast against the leaves."""
        shapes = [_one_for_a_layer(*form) for form in self.forms]
        parts = jnp.split(values, np.cumsum(list(map(math.prod, shapes)))[:-1])
        return jax.tree.unflatten(jax.tree.structure(self.like), map(jnp.reshape, parts, shapes))


def _one_for_a_layer(shape: Shape, stack: Axes) -> Shape:
    return tuple(n if axis in stack else 1 for axis, n in enumerate(shape)) if stack else ()


@functools.partial(jax.jit, static_argnums=(1, 2))
def _zeros_in_sample(x: jax.Array, shape: Shape, stack: Axes) -> jax.Array:
    within = [1 if axis in stack else n for axis, n in enumerate(shape)] or [1]
    layers = _one_for_a_layer(shape, stack) or [1] * len(within)
    places = (np.arange(SAMPLE_SIZE) * _GOLDEN_RATIO % 1 * math.prod(within)).astype(int)
    firsts = np.unravel_index(np.arange(math.prod(layers))[:, None], layers)
    indices = tuple(map(np.add, firsts, np.unravel_index(places, within)))
    return jnp.broadcast_to(x, shape or 1)[indices] == 0


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _sums(terms: Terms, shape: Shape, stack: Axes, *leaves: jax.Array) -> jax.Array:
    within = tuple(axis for axis in range(len(shape)) if axis not in stack)
    found = [jnp.broadcast_to(x, shape).astype(jnp.float32) for x in terms(*leaves)]
    totals = rough_sums(found, within)
    return jnp.stack([resharded(REPLICATED, total).ravel() for total in totals])


@functools.partial(jax.jit, static_argnums=(1, 2))
def _are_zero(x: jax.Array, shape: Shape, stack: Axes) -> jax.Array:
    """As `~jnp.any`, in one kernel for its three."""
    within = tuple(axis for axis in range(len(shape)) if axis not in stack)
    flags = (x if x.shape == shape else jnp.broadcast_to(x, shape)) != 0
    [found] = reduce_together([flags.astype(jnp.int32)], [MAX._replace(neutral=0)], within)
    return resharded(REPLICATED, found).ravel() == 0
