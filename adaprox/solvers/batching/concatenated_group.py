"""One group over many leaves, copied end to end so that a pass over it is one small loop."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.sharding import is_on_one_cpu, is_on_one_device
from adaprox.solvers.batching.cells import read, run_time_offsets, write
from adaprox.solvers.batching.stacked_leaves import alike, stacked
from adaprox.solvers.coordinate_group import Formula, Formulas, Group, Leaf
from adaprox.solvers.reductions import Reduction, reduce_together

ROW = 16  # coordinates. Each leaf starts a new row
CPU_BLOCK = 2**14  # rows: what a pass works out from them stays in the cache
MOST_KEPT_APART = 2**20  # weights, in one or two leaves


def one_group(leaves: Sequence[Leaf], shardings: Sequence[Hashable], numbered: bool) -> Group:
    if not is_on_one_device(leaves):  # joining them would move them
        stacks = alike(leaves, shardings)
        offsets = run_time_offsets(list(range(max(map(len, stacks)))))
        copies: Any = [stacked([leaves[i] for i in own], offsets) for own in stacks]
        return StackedGroup(copies, None, numbered, stacks=stacks, apart=Group(leaves, None))
    sizes = np.array([leaf[0].size for leaf in leaves], int)
    starts = np.cumsum([0, *-(-sizes // ROW)])
    is_small = len(leaves) <= 2 and sizes.sum() <= MOST_KEPT_APART
    if is_small or not 0 < starts[-1] * ROW < 2**31:
        return Group(leaves, None, numbered)
    offsets = run_time_offsets(starts[:-1].tolist())
    cells = jnp.zeros((len(leaves[0]), starts[-1], ROW), leaves[0][0].dtype)
    for leaf, offset in zip(leaves, offsets, strict=True):
        cells = write(cells, _in_rows(leaf), offset)
    rests, ends = sizes % ROW, starts[1:] - 1
    filled = (
        jnp.full(starts[-1], ROW, jnp.int32).at[ends[rests > 0]].set(np.int32(rests[rests > 0]))
    )
    return ConcatenatedGroup(leaves, None, numbered, cells=cells, offsets=offsets, filled=filled)


@dataclass(frozen=True)
class StackedGroup(Group):
    """Each of its leaves is a stack of some of those that are `apart`."""

    stacks: list[list[int]] = field(kw_only=True)
    apart: Group = field(kw_only=True)

    def apply(self, formula: Formula) -> list[jax.Array]:
        found = [x for stack in super().apply(formula) for x in jnp.unstack(stack)]
        return [found[i] for i in np.argsort(np.concatenate(self.stacks))]

    @property
    def starts(self) -> list[Any]:
        """For each layer of a stack, what to add to an index in the stack."""
        starts = np.array(self.apart.starts)
        return [
            (starts[own] - np.arange(len(x)) * (x.size // len(x))).reshape(-1, *[1] * (x.ndim - 1))
            for own, (x, *_) in zip(self.stacks, self.leaves, strict=True)
        ]


@jax.jit
def _in_rows(leaf: Leaf) -> Leaf:
    return tuple(jnp.pad(x.ravel(), (0, -x.size % ROW)).reshape(-1, ROW) for x in leaf)


@dataclass(frozen=True)
class ConcatenatedGroup(Group):
    """Its indices skip the ends of the rows that are not full, but keep their order."""

    cells: jax.Array = field(kw_only=True)  # (quantities, rows, ROW)
    offsets: list[jax.Array] = field(kw_only=True)  # the leaves' first rows
    filled: jax.Array = field(kw_only=True)  # how many coordinates each row has

    def apply(self, formula: Formula) -> list[jax.Array]:
        def of_leaf(offset: jax.Array, like: jax.Array) -> jax.Array:
            found = formula(*self._read(offset, -(-like.size // ROW)))
            return found[: like.size].reshape(like.shape)

        return list(map(jax.jit(of_leaf), self.offsets, (leaf[0] for leaf in self.leaves)))

    def reduce(self, formulas: Formulas, *reductions: Reduction) -> tuple[jax.Array, ...]:
        rows = len(self.filled)
        size = min(CPU_BLOCK, rows) if is_on_one_cpu(self.cells) else rows

        def of_block(first: jax.Array) -> list[jax.Array]:
            start = jnp.minimum(first, rows - size)  # the last block overlaps the one before
            is_new = jnp.arange(size, dtype=first.dtype) >= first - start
            filled = jnp.where(is_new, read(self.filled, start, size), 0)
            counts = (jnp.arange(ROW, dtype=filled.dtype)[None] < filled[:, None]).ravel()
            pairs = zip(formulas(*self._read(start, size)), reductions, strict=True)
            terms = [jnp.where(counts, x, r.neutral) for x, r in pairs]
            return reduce_together(terms, reductions, None)

        parts = jax.lax.map(of_block, jnp.arange(0, rows, size, jnp.int32))
        return tuple(r.within(x) for r, x in zip(reductions, parts, strict=True))

    def _read(self, start: jax.Array, rows: int) -> Sequence[jax.Array]:
        flat = self.cells.reshape(len(self.cells), -1)
        stored = (
            jax.lax.dynamic_slice(
                flat, (jnp.int32(i), start * ROW), (1, rows * ROW), allow_negative_indices=False
            )[0]
            for i in range(len(flat))
        )
        return self.quantities(tuple(stored), start * ROW)
