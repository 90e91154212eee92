"""Runs a function on many leaves at the cost of a few, by stacking those of one shape."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from adaprox.core.sharding import is_on_one_device
from adaprox.solvers.batching.cells import CELLS_AT_ONCE, read, run_time_offsets, write, zero_after
from adaprox.solvers.coordinate_group import Leaf

LeafStep: TypeAlias = Callable[[Leaf, jax.Array, Any], jax.Array]
MOST_ON_A_MESH = 2**25  # weights in a stack, whose copies must fit the devices' memory


def alike(leaves: Sequence[Leaf], *keys: Iterable[Hashable]) -> list[list[int]]:
    """The indices of the leaves, in lists that share a shape, a dtype and each of the keys."""
    kinds = defaultdict(list)
    for i, ((first, *_), *own) in enumerate(zip(leaves, *keys, strict=True)):
        kinds[first.shape, first.dtype, *own].append(i)
    return list(kinds.values())


def map_leaves(
    step: LeafStep,
    leaves: Sequence[Leaf],
    sizes: Sequence[jax.Array],
    axes: Sequence[Hashable],
    shardings: Sequence[Hashable],
    zero: jax.Array,
) -> list[jax.Array]:
    """`step(leaf, size, axes)` for each leaf, with its own size and axes, once `zero` is ready."""
    solve = jax.jit(functools.partial(_map_stack, step), static_argnums=2)
    most = CELLS_AT_ONCE if is_on_one_device(leaves) else MOST_ON_A_MESH
    kinds = alike(leaves, map(jnp.shape, sizes), axes, shardings)
    stacks = [part for own in kinds for part in _in_parts(own, leaves[own[0]][0].size / most)]
    answers: dict[int, jax.Array] = {}
    offsets = run_time_offsets(list(range(max(map(len, stacks), default=0))))
    for members in stacks:
        own = [leaves[i] for i in members], [sizes[i] for i in members]
        solved, zero = solve(*own, axes[members[0]], offsets[: len(members)], zero)
        answers.update(zip(members, solved, strict=True))
    return [answers[i] for i in range(len(leaves))]


def _in_parts(members: list[int], share: float) -> list[list[int]]:
    """Each member takes this share of a part's room."""
    count = max(math.ceil(len(members) * share), 1)
    height = math.ceil(len(members) / count)
    return [members[i : i + height] for i in range(0, len(members), height)]


def _map_stack(
    step: LeafStep,
    leaves: list[Leaf],
    sizes: list[jax.Array],
    axes: Hashable,
    offsets: list[jax.Array],
    zero: jax.Array,
) -> tuple[list[jax.Array], jax.Array]:
    cells = stacked(leaves, offsets, zero)
    # The step takes the quantities apart itself, or its loop would first copy each of them.
    solved = jax.vmap(lambda leaf, size: step(leaf, size, axes), (1, 0))(cells, jnp.stack(sizes))
    answers = [read(solved, offset, 1)[0] for offset in offsets]
    return answers, zero_after(solved) if is_on_one_device(leaves) else zero


def stacked(leaves: Sequence[Leaf], offsets: Sequence[jax.Array], zero: ArrayLike = 0) -> jax.Array:
    """Like leaves as one array, whose first axis counts quantities and whose second, leaves."""
    like = leaves[0][0]
    if len(leaves) == 1:  # One kernel, which the cores share. The barrier keeps it in one piece.
        own = jnp.stack([x[None] + jnp.asarray(zero, x.dtype) for x in leaves[0]])
        return jax.lax.optimization_barrier(own)
    cells = jnp.broadcast_to(jnp.full_like(like, zero), (len(leaves[0]), len(leaves), *like.shape))
    for leaf, offset in zip(leaves, offsets, strict=False):
        cells = write(cells, tuple(x[None] for x in leaf), offset)
    return cells
