"""Runs a function on many leaves at the cost of a few, by stacking those of one shape."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from adaprox.core.sharding import is_on_one_device
from adaprox.solvers.coordinate_group import Leaf

LeafStep: TypeAlias = Callable[[Leaf, jax.Array, Any], jax.Array]

STACK_SIZE = 2**21  # in weights: a stack stays in the cache, and its memory serves the next one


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
    turn = jnp.zeros((), jnp.float32)
    for members in _stacks(leaves, sizes, axes):
        alike = [leaves[i] for i in members], [sizes[i] for i in members]
        solved, turn = solve(*alike, axes[members[0]], turn)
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
        count = max(math.ceil(len(members) * math.prod(shape) / STACK_SIZE), 1)
        height = math.ceil(len(members) / count)
        stacks += [members[i : i + height] for i in range(0, len(members), height)]
    return stacks


def _map_stack(
    step: LeafStep, leaves: list[Leaf], sizes: list[jax.Array], axes: Hashable, turn: jax.Array
) -> tuple[list[jax.Array], jax.Array]:
    """`turn` is a 0 that each stack gets from the last one. Else XLA builds all stacks at once."""
    # As one array, a leaf's quantities come from one kernel, and none is stored before it.
    stack = jnp.stack([jnp.stack([x + turn.astype(x.dtype) for x in leaf]) for leaf in leaves])
    quantities = tuple(stack[:, i] for i in range(stack.shape[1]))
    solved = jax.vmap(lambda leaf, size: step(leaf, size, axes))(quantities, jnp.stack(sizes))
    corner = jax.lax.stop_gradient(solved.ravel()[:1].sum())
    return list(jnp.unstack(solved)), (0 * jnp.nan_to_num(corner)).astype(turn.dtype)
