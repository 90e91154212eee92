"""Runs a solver over a whole tree, or over the groups of each leaf."""

import functools
from collections.abc import Hashable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import optax

from adaprox.core.layout import Layout
from adaprox.core.precision import PyTree, cast_like, real_dtype
from adaprox.core.sharding import is_on_one_device, sharding_keys, split_alike
from adaprox.solvers.batching.concatenated_group import one_group
from adaprox.solvers.batching.segmented_groups import solve_in_segments
from adaprox.solvers.batching.stacked_leaves import LeafStep, map_leaves
from adaprox.solvers.coordinate_group import Group, Leaf, Solver, solve_leaf
from adaprox.solvers.reductions import Axis

Grouping: TypeAlias = tuple[Axis, ...] | None
"""For each leaf, the axes that its groups run along. None makes the whole tree one group."""


class DefaultAxis(int):
    """An axis that the user did not name."""


FIRST_AXIS, LAST_AXIS = DefaultAxis(0), DefaultAxis(-1)


def groups_of(tree: PyTree, size: PyTree, grouping: Grouping) -> list[tuple[Group, jax.Array]]:
    """Each group of the tree's coordinates, and its strength."""
    leaves, sizes = _leaves([tree]), jax.tree.leaves(size)
    if grouping is not None or not leaves:
        each = zip(leaves, grouping or (), sizes, strict=True)
        return [(Group([leaf], axes), strength) for leaf, axes, strength in each]
    dtype = real_dtype(tree)
    return [(Group(optax.tree.cast(leaves, dtype), None), sizes[0].astype(dtype))]


@functools.partial(jax.jit, static_argnames=("solver", "grouping", "numbered"))
def solve_groups(
    solver: Solver,
    trees: Sequence[PyTree],
    size: PyTree,
    grouping: Grouping,
    numbered: bool = False,
) -> PyTree:
    """The solver's answer, shaped like the first of `trees`."""
    if grouping is None:
        sizes = optax.tree.cast(jax.tree.leaves(size), real_dtype(trees))
        return solve_whole(solver, trees, sizes[0], numbered=numbered) if sizes else trees[0]
    if len(grouping) > 1 and is_on_one_device(trees):
        each = _leaves(trees), jax.tree.leaves(size), grouping
        return _like(trees[0], solve_in_segments(solver, *each, numbered))
    step = functools.partial(solve_leaf, solver, numbered=numbered)
    return solve_leaves(step, trees, size, grouping)


def solve_leaves(
    step: LeafStep, trees: Sequence[PyTree], size: PyTree, axes: Sequence[Hashable]
) -> PyTree:
    """`step(leaf, size, axes)`, for each leaf with its own."""
    each = _leaves(trees), jax.tree.leaves(size), axes
    if len(axes) < 2:
        return _like(trees[0], list(map(jax.jit(step, static_argnums=2), *each)))
    return _like(trees[0], map_leaves(step, *each, sharding_keys([*trees, size]), jnp.float32(0)))


def solve_whole(
    solver: Solver, trees: Sequence[PyTree], size: jax.Array, *, numbered: bool = False
) -> PyTree:
    leaves = optax.tree.cast(_leaves(trees), real_dtype(trees))
    group = one_group(leaves, sharding_keys(trees), numbered)
    return _like(trees[0], group.apply(solver(group, size)))


def _leaves(trees: Sequence[PyTree]) -> list[Leaf]:
    return list(map(split_alike, zip(*map(jax.tree.leaves, trees), strict=True)))


def _like(tree: PyTree, leaves: list[jax.Array]) -> PyTree:
    return cast_like(jax.tree.unflatten(jax.tree.structure(tree), leaves), tree)


def require_axis(name: str, axis: Axis) -> None:
    axes = jax.tree.leaves(axis)
    if (
        not isinstance(axis, int | tuple)
        or not axes
        or not all(isinstance(each, int) for each in axes)
    ):
        raise ValueError(f"the axis of {name} must be an integer or a tuple of them, got {axis!r}")


def axis_or_layout(name: str, axis: Axis, layout: Layout | None) -> Axis:
    """A term's `axis`, from the two arguments that can say what its groups are."""
    if layout is None:
        require_axis(name, axis)
        return axis
    if not isinstance(axis, DefaultAxis | None):
        raise ValueError(
            f"{name} takes axis= or layout=, not both: the layout gives each leaf its own axes"
        )
    return ()
