"""Cuts a leaf into the groups that share scales: runs along each output's inputs."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.layout import Axes
from adaprox.core.precision import PyTree
from adaprox.formats.format import Format, Scales


class Groups(NamedTuple):
    """Its methods take NumPy's arrays or JAX's.

    They take the leaf's scales too. Those are shaped like the leaf, but for its inputs: the first
    of their axes counts the scales of one output, and any others have length 1.
    """

    shape: tuple[int, ...]  # of the leaf
    inputs: Axes  # in the order in which the groups run
    size: int

    @property
    def _order(self) -> list[int]:
        """The axes before the inputs stay there, so a leaf is seldom transposed."""
        before = range(min(self.inputs, default=0))
        after = [axis for axis in range(len(before), len(self.shape)) if axis not in self.inputs]
        return [*before, *self.inputs, *after]

    @property
    def _counts(self) -> tuple[int, int, int]:
        """Of the outputs along the axes before the inputs, of one output's groups, and after."""
        before = math.prod(self.shape[: min(self.inputs, default=0)])
        inputs = math.prod(self.shape[axis] for axis in self.inputs)
        return before, inputs // self.size, math.prod(self.shape) // (before * inputs)

    def split(self, x: Any) -> Any:
        """A stack of matrices, with a column for each group."""
        before, groups, after = self._counts
        return x.transpose(self._order).reshape(before * groups, -1, after)

    def joined(self, stack: Any) -> Any:
        shape = list(self.shape)
        if (rows := stack.shape[1]) != self.size:
            for axis in self.inputs:
                shape[axis] = self._counts[1] * rows if axis == self.inputs[0] else 1
        ordered = stack.reshape([shape[axis] for axis in self._order])
        return ordered.transpose(np.argsort(self._order))

    def as_columns(self, x: Any) -> Any:
        """One matrix, with a column for each group."""
        stack = self.split(x)
        return stack.swapaxes(0, 1).reshape(stack.shape[1], -1)

    def from_columns(self, matrix: Any) -> Any:
        return self.joined(matrix.reshape(len(matrix), -1, self._counts[2]).swapaxes(0, 1))

    def map(self, function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
        """A function of matrices, such as a format's method, on arrays in the leaf's form."""
        return jax.tree.map(self.joined, jax.vmap(function)(*jax.tree.map(self.split, trees)))

    def scales_like(self, format: Format, x: Any) -> Scales:
        """The shapes and dtypes of the scales of such a leaf."""
        unsharded = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return _fitted.eval_shape(self, format, unsharded)

    def fit(self, format: Format, v: jax.Array, h: jax.Array) -> Scales:
        """A group with no metric is the limit from above."""

        def of_groups(v: jax.Array, h: jax.Array) -> Scales:
            return format.fit(v, jnp.where(h.max(0, keepdims=True) == 0, 1, h))

        # Without the barrier, XLA would spend seconds on folding a metric that is a constant.
        v, h = jax.lax.optimization_barrier(jax.lax.stop_gradient((v, h)))
        return self.map(of_groups, v, jnp.broadcast_to(h, v.shape))

    def nearest(self, format: Format, v: jax.Array, scales: Scales) -> jax.Array:
        v = jax.lax.stop_gradient(v)
        return self.map(lambda v, own: format.nearest(v, format.expand(own)), v, scales)

    def by_output(self, stack: Any) -> Any:
        """(outputs, groups of an output, entries of a group), which is the order of any file."""
        before, groups, after = self._counts
        apart = stack.reshape(before, groups, -1, after)
        return apart.transpose(0, 3, 1, 2).reshape(before * after, groups, -1)

    def from_outputs(self, entries: Any) -> Any:
        """The stack, from `by_output`'s entries in any shape."""
        before, groups, after = self._counts
        apart = entries.reshape(before, after, groups, -1)
        return apart.transpose(0, 2, 3, 1).reshape(before * groups, -1, after)


@functools.partial(jax.jit, static_argnums=(0, 1))  # so that leaves of one shape are traced once
def _fitted(groups: Groups, format: Format, x: jax.Array) -> Scales:
    return groups.map(format.fit, x, x)
