"""Runs a solver over a whole tree, or over the groups of each leaf."""

import functools
from collections.abc import Sequence

import jax
import optax

from adaprox.core.precision import PyTree, cast_like, real_dtype
from adaprox.solvers.group import Axis, Group
from adaprox.solvers.norms import Solver


def groups_of(trees: Sequence[PyTree], size: PyTree, axis: Axis) -> list[tuple[Group, jax.Array]]:
    """Each group of coordinates, with their entries in `trees`, and its strength or radius."""
    leaves = list(zip(*map(jax.tree.leaves, trees), strict=True))
    sizes = jax.tree.leaves(size)
    if axis is not None:
        return [(Group([leaf], axis), each) for leaf, each in zip(leaves, sizes, strict=True)]
    if not leaves:
        return []
    dtype = real_dtype(trees)
    whole = Group(optax.tree.cast(leaves, dtype), None)
    return [(whole, sizes[0].astype(dtype))]


@functools.partial(jax.jit, static_argnames=("solver", "axis"))
def solve_groups(solver: Solver, trees: Sequence[PyTree], size: PyTree, axis: Axis) -> PyTree:
    """The solver's answer, shaped like the first of `trees`."""
    leaves = [x for group in groups_of(trees, size, axis) for x in solver(*group)]
    return cast_like(jax.tree.unflatten(jax.tree.structure(trees[0]), leaves), trees[0])


def require_axis(name: str, axis: Axis) -> None:
    axes = jax.tree.leaves(axis)
    if (
        not isinstance(axis, int | tuple)
        or not axes
        or not all(isinstance(each, int) for each in axes)
    ):
        raise ValueError(f"the axis of {name} must be an integer or a tuple of them, got {axis!r}")
