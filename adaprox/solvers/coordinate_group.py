"""Coordinates that share a norm, whether they span several leaves or lie along axes of one."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp

from adaprox.solvers.reductions import MAX, MIN, SUM, Axis, Reduction, axes_of, reduce_together

Formula: TypeAlias = Callable[..., jax.Array]
Formulas: TypeAlias = Callable[..., Sequence[Any]]  # each gives an array, or a constant
Leaf: TypeAlias = tuple[jax.Array, ...]  # a few quantities, of one shape and dtype


@dataclass(frozen=True)
class Group:
    """A few quantities for each coordinate, and reductions of formulas in them.

    The leaves stay apart, so sharded ones exchange only the reduced numbers. With an `axis` there
    is one leaf and many groups, and a reduction keeps that axis, with length 1.
    """

    leaves: Sequence[Leaf]
    axis: Axis
    numbered: bool = False  # a last quantity gives each coordinate's index in its group
    view: Formulas = lambda *quantities: quantities

    def derive(self, formulas: Formulas) -> Self:
        """The same coordinates, with other quantities. These are worked out in each pass."""
        return replace(self, view=lambda *stored: formulas(*self.view(*stored)))

    def frozen(self) -> Self:
        """The same group, for a search that no derivative passes through."""
        return self.derive(lambda *quantities: jax.lax.stop_gradient(quantities))

    def apply(self, formula: Formula) -> list[jax.Array]:
        """The formula's values, leaf by leaf."""
        return self._map(formula)

    def reduce(self, formulas: Formulas, *reductions: Reduction) -> tuple[jax.Array, ...]:
        """Several reductions in one pass, each of its own formula."""
        parts = self._map(lambda *x: reduce_together(formulas(*x), reductions, self.axis))
        return tuple(
            functools.reduce(reduction.across, each)
            for reduction, *each in zip(reductions, *parts, strict=True)
        )

    def sum(self, formula: Formula) -> jax.Array:
        return self.reduce(lambda *x: [formula(*x)], SUM)[0]

    def max(self, formula: Formula) -> jax.Array:
        return self.reduce(lambda *x: [formula(*x)], MAX)[0]

    def min(self, formula: Formula) -> jax.Array:
        return self.reduce(lambda *x: [formula(*x)], MIN)[0]

    @property
    def starts(self) -> list[int]:
        """The index of each leaf's first coordinate."""
        return [0, *itertools.accumulate(leaf[0].size for leaf in self.leaves[:-1])]

    def quantities(self, stored: Leaf, start: jax.Array | int) -> Sequence[jax.Array]:
        if not self.numbered:
            return self.view(*stored)
        shape, indices = stored[0].shape, jnp.zeros_like(stored[0], int) + start
        axes = axes_of(self.axis, len(shape))
        for i, axis in enumerate(axes):
            stride = math.prod(shape[later] for later in axes[i + 1 :])
            indices += stride * jax.lax.broadcasted_iota(indices.dtype, shape, axis)
        return self.view(*stored, indices)

    def _map(self, function: Callable[..., Any]) -> list[Any]:
        # Under `jit`, the leaves of one shape are traced once.
        of_leaf = jax.jit(lambda leaf, start: function(*self.quantities(leaf, start)))
        return list(map(of_leaf, self.leaves, self.starts))


Solver: TypeAlias = Callable[[Group, jax.Array], Formula]
"""From a group and a strength or radius, to the answer as a formula in the group's quantities."""


def solve_leaf(
    solver: Solver, leaf: Leaf, size: jax.Array, axis: Axis, *, numbered: bool = False
) -> jax.Array:
    group = Group([leaf], axis, numbered)
    return group.apply(solver(group, size))[0]
