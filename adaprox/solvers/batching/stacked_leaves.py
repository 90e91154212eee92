"""Runs a function on many leaves at the cost of a few, by stacking those of one shape."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from adaprox.core.sharding import is_on_one_device
from adaprox.solvers.batching.cells import (
    CELLS_AT_ONCE,
    read,
    run_time_offsets,
    write,
    zero_after,
)
from adaprox.solvers.coordinate_group import Leaf

LeafStep: TypeAlias = Callable[[Leaf, jax.Array, Any], jax.Array]


def map_leaves(
    step: LeafStep, leaves: Sequence[Leaf], sizes: Sequence[jax.Array], axes: Sequence[Hashable]
) -> list[jax.Array]:
    """`step(leaf, size, axes)` for each leaf, its strength, radius or count, and its axes.

    Stacking could move sharded leaves, so on a mesh they stay apart.
    """
    if len(leaves) < 2 or not is_on_one_device(leaves):
        return list(map(jax.jit(step, static_argnums=2), leaves, sizes, axes))
    solve = jax.jit(functools.partial(_map_stack, step), static_argnums=2)
    answers: dict[int, jax.Array] = {}
    stacks, zero = _stacks(leaves, sizes, axes), jnp.zeros((), jnp.float32)
    places = run_time_offsets(list(range(max(map(len, stacks)))))
    for members in stacks:
        alike = [leaves[i] for i in members], [sizes[i] for i in members]
        solved, zero = solve(*alike, axes[members[0]], places[: len(members)], zero)
        answers.update(zip(members, solved, strict=True))
    return [answers[i] for i in range(len(leaves))]


def _stacks(
    leaves: Sequence[Leaf], sizes: Sequence[jax.Array], axes: Sequence[Hashable]
) -> list[list[int]]:
    alike = defaultdict(list)
    for i, ((first, *_), size, own) in enumerate(zip(leaves, sizes, axes, strict=True)):
        alike[first.shape, first.dtype, size.shape, own].append(i)
    stacks = []
    for (shape, *_), members in alike.items():
        count = max(math.ceil(len(members) * math.prod(shape) / CELLS_AT_ONCE), 1)
        height = math.ceil(len(members) / count)
        stacks += [members[i : i + height] for i in range(0, len(members), height)]
    return stacks


def _map_stack(
    step: LeafStep,
    leaves: list[Leaf],
    sizes: list[jax.Array],
    axes: Hashable,
    places: list[jax.Array],
    zero: jax.Array,
) -> tuple[list[jax.Array], jax.Array]:
    if len(leaves) == 1:
        solved = jax.vmap(lambda leaf: step(leaf, sizes[0], axes))(_alone(leaves[0], zero))
        return list(jnp.unstack(solved)), zero_after(solved)
    like = leaves[0][0]
    cells = jnp.full((len(leaves[0]), len(leaves), *like.shape), zero, like.dtype)
    for leaf, place in zip(leaves, places, strict=True):
        cells = write(cells, tuple(x[None] for x in leaf), place)
    # The step takes the quantities apart itself, or its loop would first copy each of them.
    solved = jax.vmap(lambda leaf, size: step(leaf, size, axes), (1, 0))(cells, jnp.stack(sizes))
    return [read(solved, place, 1)[0] for place in places], zero_after(solved)


def _alone(leaf: Leaf, zero: jax.Array) -> Leaf:
    """A stack of one. As one array its quantities come from one kernel, which the cores share."""
    stack = jnp.stack([x + zero.astype(x.dtype) for x in leaf])[None]
    return tuple(stack[:, i] for i in range(len(leaf)))
