"""Cuts the groups of leaves of any shapes into segments of one length, and those into bins.

All of it follows from shapes alone, so it is worked out while the step is traced.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.solvers.batching.cells import CELLS_AT_ONCE

# A group's segments are summed one by one, which is slow and inexact if they are many.
LENGTH, MOST_SEGMENTS = 64, 128
WIDTH = 64  # of a tile


class Tiling(NamedTuple):
    """How one leaf becomes tiles, each of which is a few segments side by side.

    Its last axis stays last, so nothing is turned. If groups run along that, a tile is one segment.
    """

    shape: tuple[int, ...]
    axes: tuple[int, ...]  # that its groups run along

    @property
    def group_size(self) -> int:
        return math.prod(self.shape[axis] for axis in self.axes)

    @property
    def groups(self) -> int:
        return math.prod(self.shape) // self.group_size

    @property
    def tile(self) -> tuple[int, int]:
        last = max((axis for axis, size in enumerate(self.shape) if size > 1), default=None)
        length = min(1 << (self.group_size - 1).bit_length(), LENGTH)
        return length, 1 if last in self.axes else WIDTH

    @property
    def axis(self) -> int:
        """The tiles' axis that a segment runs along. The other of their first two counts them."""
        return int(self.tile[1] == 1)

    @property
    def counts(self) -> tuple[int, int]:
        """Of the tiles along a group, and across the groups."""
        return -(-self.group_size // self.tile[0]), -(-self.groups // self.tile[1])

    @property
    def tiles(self) -> int:
        return math.prod(self.counts)

    @property
    def moves_axes(self) -> bool:
        """As for the units of a stack of layers, whose inputs lie between its other axes."""
        others = [axis for axis in range(len(self.shape)) if axis not in self.axes]
        order = [*others, *self.axes] if self.axis else [*self.axes, *others]
        moved = [axis for axis in order if self.shape[axis] > 1]
        return moved != sorted(moved)

    def fold(self, leaf: jax.Array) -> jax.Array:
        (length, width), (along, across) = self.tile, self.counts
        ends = (0, along * length - self.group_size), (0, across * width - self.groups)
        if self.axis:
            return jnp.pad(leaf.reshape(self.groups, -1), ends[::-1]).reshape(-1, length)
        return jnp.pad(leaf.reshape(-1, self.groups), ends).reshape(length, -1, width)

    def unfold(self, tiles: jax.Array) -> jax.Array:
        if self.axis:
            return tiles.reshape(self.groups, -1)[:, : self.group_size].reshape(self.shape)
        matrix = tiles.reshape(self.counts[0] * self.tile[0], -1)
        return matrix[: self.group_size, : self.groups].reshape(self.shape)

    def describe(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Each segment's group, or −1 if it is padding; its first index there; and the stride."""
        (length, width), (along, across) = self.tile, self.counts
        if self.axis:
            return np.repeat(range(across), along), np.tile(range(along), across) * length, 1
        first, group = np.divmod(np.arange(along * across * width), across * width)
        return np.where(group < self.groups, group, -1), first, along

    def arranged(self, length: int, tiles: int) -> tuple[int, ...]:
        """The shape of so many tiles of this length."""
        return (tiles, length) if self.axis else (length, tiles, WIDTH)


class Bin(NamedTuple):
    """Leaves that are solved together. Bins of one kind have one shape, and share their kernels."""

    tilings: dict[int, Tiling]  # by the leaf's number
    room: int  # in tiles


def bins_of(leaves: Sequence[jax.Array], axes: Sequence[tuple[int, ...]]) -> Iterator[Bin]:
    """No bin takes a leaf that is empty or large, has long groups, or is slow to copy in."""
    kinds: dict[object, dict[int, Tiling]] = defaultdict(dict)
    for i, (leaf, own) in enumerate(zip(leaves, axes, strict=True)):
        tiling = Tiling(leaf.shape, own)
        fits = 0 < leaf.size <= CELLS_AT_ONCE and tiling.group_size <= LENGTH * MOST_SEGMENTS
        if fits and not tiling.moves_axes:
            kinds[leaf.dtype, tiling.tile][i] = tiling
    for tilings in kinds.values():
        yield from _evenly(tilings)


def _evenly(tilings: dict[int, Tiling]) -> list[Bin]:
    """Each leaf, from the largest down, goes into the emptiest bin."""

    def load(members: dict[int, Tiling]) -> int:
        return sum(tiling.tiles for tiling in members.values())

    count = math.ceil(
        sum(tiling.tiles * math.prod(tiling.tile) for tiling in tilings.values()) / CELLS_AT_ONCE
    )
    bins: list[dict[int, Tiling]] = [{} for _ in range(min(count, len(tilings)))]
    for i in sorted(tilings, key=lambda i: -tilings[i].tiles):
        min(bins, key=load)[i] = tilings[i]
    # Without a spare tile, XLA would store a lone leaf twice.
    return [Bin(members, max(map(load, bins)) + 1) for members in bins]
