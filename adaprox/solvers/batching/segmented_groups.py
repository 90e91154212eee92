"""The groups of many leaves in one matrix, so that a solver compiles once for all shapes."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.solvers.batching.cells import read, run_time_offsets, write, zero_after
from adaprox.solvers.batching.segments import Bin, Tiling, bins_of
from adaprox.solvers.batching.stacked_leaves import map_leaves
from adaprox.solvers.coordinate_group import Formula, Formulas, Group, Leaf, Solver, solve_leaf
from adaprox.solvers.reductions import Axis, Reduction, axes_of, reduce_together


class Segments(NamedTuple):
    """An entry for each segment of a bin, as in `Tiling.describe`."""

    group: jax.Array | None  # None if each group is one segment
    first: jax.Array
    stride: jax.Array
    group_size: jax.Array | None  # None if no group is padded


@dataclass(frozen=True)
class SegmentedGroup(Group):
    """A reduction gives each segment the value of its whole group."""

    cells: jax.Array = field(kw_only=True)
    segments: Segments = field(kw_only=True)
    axis: int

    def apply(self, formula: Formula) -> list[jax.Array]:
        return [formula(*self._quantities())]

    def reduce(self, formulas: Formulas, *reductions: Reduction) -> tuple[jax.Array, ...]:
        terms, (group, *_, group_size) = formulas(*self._quantities()), self.segments
        if group_size is not None:
            is_real = self._indices() < group_size
            pairs = zip(terms, reductions, strict=True)
            terms = [jnp.where(is_real, x, r.neutral) for x, r in pairs]
        parts = reduce_together(terms, reductions, self.axis)
        if group is None:
            return tuple(parts)
        return tuple(
            r.by_group(x.ravel(), group.ravel(), group.size).at[group].get(mode="promise_in_bounds")
            for r, x in zip(reductions, parts, strict=True)
        )

    def _quantities(self) -> Sequence[jax.Array]:
        return self.view(*self.cells, *[self._indices().astype(int)] * self.numbered)

    def _indices(self) -> jax.Array:
        steps = jax.lax.broadcasted_iota(jnp.int32, self.cells.shape[1:], self.axis)
        return self.segments.first + self.segments.stride * steps


def solve_in_segments(
    solver: Solver,
    leaves: Sequence[Leaf],
    sizes: Sequence[jax.Array],
    axes: Sequence[Axis],
    numbered: bool,
) -> list[jax.Array]:
    """The solver's answer for each leaf. Those that no bin takes are stacked."""
    firsts = [leaf[0] for leaf in leaves]
    bins = list(bins_of(firsts, list(map(axes_of, axes, map(jnp.ndim, firsts)))))
    starts = [_starts([tiling.tiles for tiling in each.tilings.values()]) for each in bins]
    unknown, offsets = run_time_offsets((0, starts))
    answers: dict[int, jax.Array] = {}
    zero = zero_after(unknown)
    for each, own in zip(bins, offsets, strict=True):
        placed = list(zip(each.tilings, each.tilings.values(), own, strict=True))
        like, first = leaves[placed[0][0]], placed[0][1]
        cells = jnp.full(
            (len(like), *first.arranged(first.tile[0], each.room)), zero, like[0].dtype
        )
        for i, tiling, offset in placed:
            cells = _write(cells, leaves[i], offset, tiling)
        segments, size = _describe(each, [sizes[i] for i in each.tilings], zero)
        solved = _solve(solver, cells, segments, size, first.axis, numbered)
        answers |= {i: _read(solved, offset, tiling) for i, tiling, offset in placed}
        zero = zero_after(solved)
    rest = [i for i in range(len(leaves)) if i not in answers]
    step = functools.partial(solve_leaf, solver, numbered=numbered)
    others = [leaves[i] for i in rest], [sizes[i] for i in rest], [axes[i] for i in rest]
    answers.update(zip(rest, map_leaves(step, *others, [None] * len(rest), zero), strict=True))
    return [answers[i] for i in range(len(leaves))]


def _starts(counts: Sequence[int]) -> list[int]:
    return [0, *itertools.accumulate(counts)][:-1]


def _describe(each: Bin, sizes: Sequence[jax.Array], zero: jax.Array) -> tuple[Segments, jax.Array]:
    """Its segments, and the strength, radius or count of each. The spare ones have 0."""
    tilings, rows = list(each.tilings.values()), []
    length, width = tilings[0].tile
    spare = np.array([[sum(x.size for x in sizes)], [each.room * width - 1], [0], [1], [length]])
    earlier = zip(
        _starts([c.groups for c in tilings]), _starts([x.size for x in sizes]), strict=True
    )
    for tiling, size, (groups, numbers) in zip(tilings, sizes, earlier, strict=True):
        group, first, stride = tiling.describe()
        kept = [1 if axis in tiling.axes else n for axis, n in enumerate(tiling.shape)]
        number = np.broadcast_to(np.arange(size.size).reshape(size.shape), kept).ravel()[group]
        own = np.broadcast_arrays(
            numbers + number, groups + group, first, stride, tiling.group_size
        )
        rows.append(np.where(group < 0, spare, own))
    table = np.concatenate(rows, axis=1)
    table = np.append(table, np.repeat(spare, each.room * width - table.shape[1], axis=1), axis=1)
    described: Any = table.astype(np.int32).reshape(-1, *tilings[0].arranged(1, each.room))
    number, group, first, stride, group_size = described
    segments = Segments(
        group if any(tiling.counts[0] > 1 for tiling in tilings) else None,
        first,
        stride,
        group_size if any(tiling.group_size % length for tiling in tilings) else None,
    )
    all_sizes = jnp.concatenate([*sizes, zero.astype(sizes[0].dtype)], axis=None)
    return segments, all_sizes.at[number].get(mode="promise_in_bounds")


@functools.partial(jax.jit, static_argnums=(0, 4, 5))
def _solve(
    solver: Solver, cells: jax.Array, segments: Segments, size: jax.Array, axis: int, numbered: bool
) -> jax.Array:
    group = SegmentedGroup((), axis, numbered, cells=cells, segments=segments)
    return group.apply(solver(group, size))[0]


@functools.partial(jax.jit, static_argnums=3)
def _write(cells: jax.Array, leaf: Leaf, offset: jax.Array, tiling: Tiling) -> jax.Array:
    return write(cells, tuple(map(tiling.fold, leaf)), offset, 1 - tiling.axis)


@functools.partial(jax.jit, static_argnums=2)
def _read(solved: jax.Array, offset: jax.Array, tiling: Tiling) -> jax.Array:
    return tiling.unfold(read(solved, offset, tiling.tiles, 1 - tiling.axis))
