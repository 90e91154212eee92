"""Coordinates that share a norm, whether they span several leaves or lie along axes of one."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp

Axis: TypeAlias = int | tuple[int, ...] | None
Formula: TypeAlias = Callable[..., jax.Array]


@dataclass(frozen=True)
class Group:
    """A few quantities for each coordinate, and reductions of formulas in them.

    Leaves are never concatenated, so sharded ones exchange only the reduced numbers. With an
    `axis` there is one leaf and many groups, and a reduction keeps that axis, with length 1.
    """

    leaves: Sequence[tuple[jax.Array, ...]]
    axis: Axis

    def map(self, formula: Formula) -> list[jax.Array]:
        return [formula(*leaf) for leaf in self.leaves]

    def derive(self, formulas: Callable[..., tuple[jax.Array, ...]]) -> "Group":
        """The same coordinates, with other quantities."""
        return Group([formulas(*leaf) for leaf in self.leaves], self.axis)

    def beside(self, column: Sequence[jax.Array]) -> "Group":
        """The same coordinates, with one more quantity."""
        return Group([(*leaf, x) for leaf, x in zip(self.leaves, column, strict=True)], self.axis)

    def sum(self, formula: Formula) -> jax.Array:
        return self._reduce(formula, jnp.sum, jnp.add, 0)

    def max(self, formula: Formula) -> jax.Array:
        return self._reduce(formula, jnp.max, jnp.maximum, -jnp.inf)

    def min(self, formula: Formula) -> jax.Array:
        return self._reduce(formula, jnp.min, jnp.minimum, jnp.inf)

    def _reduce(
        self, formula: Formula, within: Formula, across: Formula, initial: float
    ) -> jax.Array:
        keepdims = self.axis is not None
        parts = (
            within(x, self.axis, keepdims=keepdims, initial=initial) for x in self.map(formula)
        )
        return functools.reduce(across, parts)
