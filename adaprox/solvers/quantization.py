"""Rounds groups of weights to evenly spaced levels, and searches for each group's spacing.

Arrays have the axes (blocks, members of a group, groups side by side). A grid's levels are
`spacing·(k − offset)`, for whole `k` from 0 to `levels − 1`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import divide, root
from adaprox.core.sharding import is_on_one_cpu

SCALE_BITS = 8  # significant ones, so that a bfloat16 holds a scale
TRIALS_IN_A_PASS = 12


class Grid(NamedTuple):
    spacing: jax.Array
    offset: jax.Array | float


class Range(NamedTuple):
    """What a grid must span, from `low` to `high`."""

    low: jax.Array
    high: jax.Array

    @property
    def middle(self) -> jax.Array:
        return self.low / 2 + self.high / 2


@dataclass(frozen=True)
class Quantizer:
    levels: int
    symmetric: bool
    dtype: np.dtype | None = None  # that the weights are stored in, if not the one they come in

    def __call__(self, v: jax.Array, h: jax.Array) -> jax.Array:
        """`v` on the grid that was found to have the least `Σ h·(v − x)²`."""
        v, h = jax.lax.stop_gradient((v, h))
        return self.nearest(v, self.grid(v, h))

    def nearest(self, v: jax.Array, grid: Grid) -> jax.Array:
        return jnp.where(grid.spacing == 0, 0, grid.spacing * self._codes(v, grid))

    def grid(self, v: jax.Array, h: jax.Array) -> Grid:
        total = _sum(lambda h: h, h)
        # A group with no metric is the limit from above.
        h, total = jnp.where(total == 0, 1, h), jnp.where(total == 0, v.shape[1], total)
        whole = self._range(lambda x: jnp.where(h > 0, x, 0), v)
        grid = self._best(self._trials(v, h, total, whole), v, h)
        if not self.symmetric and self.levels > 4:  # with fewer, the trials had all likely offsets
            grid = self._best(self._neighbours(grid), v, h)
        # A least-squares step. Rounded, it is no further from the optimum than the trial was.
        pull = _sum(lambda v, h: h * self._codes(v, grid) * v, v, h)
        mass = _sum(lambda v, h: h * self._codes(v, grid) ** 2, v, h)
        fitted = divide(pull, mass)
        spacing = self._storable(jnp.where((pull > 0) & jnp.isfinite(fitted), fitted, grid.spacing))
        grid = self._in_range(Grid(spacing, grid.offset))
        # A weight that is infinite already must not pass for the largest level.
        return grid._replace(spacing=jnp.where(jnp.isfinite(whole.middle), grid.spacing, jnp.nan))

    def _codes(self, v: jax.Array, grid: Grid) -> jax.Array:
        """`k − offset` for the nearest level."""
        nearest = jnp.floor(v * divide(1, grid.spacing) + (grid.offset + 0.5))
        return jnp.clip(nearest, 0, self.levels - 1) - grid.offset

    def _stored(self, x: jax.Array) -> jnp.finfo:
        return jnp.finfo(x.dtype if self.dtype is None else self.dtype)

    def _scale_bits(self, x: jax.Array) -> int:
        """As many as leave a scale times a whole number exact in the weights' dtype."""
        has_whole_offset = self.symmetric and self.levels % 2
        largest = self.levels // 2 if has_whole_offset else self.levels - 1
        return max(min(SCALE_BITS, self._stored(x).nmant + 1 - (largest - 1).bit_length()), 1)

    def _shortened(self, x: jax.Array) -> jax.Array:
        return jax.lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, self._scale_bits(x) - 1)

    def _storable(self, spacing: jax.Array) -> jax.Array:
        """Rounded so that each level is exact in the weights' dtype, even next to 0."""
        # XLA flushes the subnormal numbers of the dtype that it computes in, but not of a float16.
        normal = float(jnp.finfo(spacing.dtype).tiny)
        finest = max(float(self._stored(spacing).smallest_subnormal), normal)
        least = finest * (2 if self.symmetric and self.levels % 2 == 0 else 1)
        short = self._shortened(spacing)
        if finest > normal:
            short = jnp.round(short / least) * least
        return jnp.where(spacing == 0, 0, jnp.maximum(short, least))

    def _in_range(self, grid: Grid) -> Grid:
        """Narrowed where its furthest level, or its spacing's reciprocal, would not be a number."""
        spacing, offset = grid
        furthest = jnp.asarray(jnp.maximum(offset, self.levels - 1 - offset), spacing.dtype)
        limit = jnp.minimum(float(self._stored(spacing).max) / furthest, _widest(spacing))
        nearest = self._shortened(limit)
        below = self._shortened(limit * (1 - 2.0 ** -self._scale_bits(spacing)))
        return Grid(jnp.minimum(spacing, jnp.where(nearest <= limit, nearest, below)), offset)

    def _trials(self, v: jax.Array, h: jax.Array, total: jax.Array, whole: Range) -> Grid:
        """Grids along a new first axis: one that covers the group, and narrower and wider ones."""
        intervals = self.levels - 1
        cover = jnp.minimum((whole.high / 2 - whole.low / 2) / (intervals / 2), _widest(v))
        # Clipping one weight by more than this costs as much as all the covering grid's rounding.
        slack = cover * root(total / 12) * jax.lax.rsqrt(h)
        core = self._range(lambda x: jnp.where(h > 0, x - slack, 0), v)
        bulk = _sum(lambda v, h: h * abs(v), v, h) / total * (2 if self.symmetric else 1)
        narrowest = jnp.minimum(jnp.maximum(core.high - core.low, bulk) / intervals, cover)
        count, excess = self._effort(v.shape[1])
        widest = cover * (1 + max(excess, 1.5 * 2.0 ** -self._scale_bits(v)))
        shares = np.linspace(0, 1, count - 1, dtype=v.dtype)
        between = narrowest[None] * divide(widest, narrowest)[None] ** shares[:, None, None, None]
        spacings = self._storable(jnp.concatenate([cover[None], between]))
        if self.symmetric:
            return self._in_range(Grid(spacings, intervals / 2))

        # A grid that is too narrow for the whole group is centred on its core.
        middle = jnp.where(spacings < spacings[:1], core.middle[None], whole.middle[None])
        below = jnp.floor(intervals / 2 - divide(middle, spacings))
        offsets = jnp.clip(jnp.concatenate([below, below + 1]), 0, intervals)
        return self._in_range(Grid(jnp.concatenate([spacings, spacings]), offsets))

    def _neighbours(self, grid: Grid) -> Grid:
        """The grid itself, and those that are a level higher or lower, or a little wider."""
        stretch = min(0.06, 1 / self.levels)
        steps, moves = np.meshgrid([0, -1, 1, 2], [0, -1, 1])
        factors, shifts = (
            np.asarray(x, grid.spacing.dtype).reshape(-1, 1, 1, 1)
            for x in (1 + stretch * steps, moves)
        )
        offsets = jnp.clip(jnp.asarray(grid.offset)[None] + shifts, 0, self.levels - 1)
        return self._in_range(Grid(self._storable(grid.spacing[None] * factors), offsets))

    def _range(self, reach: Callable[[jax.Array], jax.Array], v: jax.Array) -> Range:
        if self.symmetric:
            high = _largest(reach(abs(v)))
            return Range(-high, high)
        return Range(-_largest(reach(-v)), _largest(reach(v)))

    def _effort(self, members: int) -> tuple[int, float]:
        """How many spacings to try, and by what share they may exceed the covering one.

        In a small group a wider grid may happen to fit better, and with many levels the error has
        many narrow dips. The constants bring the error within 2% of a search of every scale.
        """
        if self.symmetric and self.levels == 2:
            return 2, 0  # the signs are known, so the least-squares step finds the answer
        if self.levels <= 16:
            return TRIALS_IN_A_PASS, 1.2 / math.sqrt(members)
        excess = min(5.6 / members**0.75, 0.42)
        return TRIALS_IN_A_PASS * math.ceil(14 * excess), excess

    def _best(self, trials: Grid, v: jax.Array, h: jax.Array) -> Grid:
        unit = divide(1, trials.spacing[:1])  # squares of the weights themselves could underflow

        def errors_of(grids: Grid) -> jax.Array:
            def error(v: jax.Array, h: jax.Array) -> jax.Array:
                return h * ((v - grids.spacing * self._codes(v, grids)) * unit) ** 2

            return _sum(error, v[None], h[None])

        count, offsets = len(trials.spacing), jnp.broadcast_to(trials.offset, trials.spacing.shape)
        passes = [
            x.reshape(-1, min(count, TRIALS_IN_A_PASS), *x.shape[1:])
            for x in (trials.spacing, offsets)
        ]
        errors = jax.lax.map(errors_of, Grid(*passes)).reshape(offsets.shape)
        best = jnp.argmin(errors, axis=0, keepdims=True)
        return Grid(*(jnp.take_along_axis(x, best, 0)[0] for x in (trials.spacing, offsets)))


def _widest(x: jax.Array) -> float:
    """The largest spacing whose reciprocal is not flushed to 0."""
    return 1 / float(jnp.finfo(x.dtype).tiny)


def _largest(x: jax.Array) -> jax.Array:
    return jnp.max(x, axis=1, keepdims=True, initial=0)


def _sum(formula: Callable[..., jax.Array], *arrays: jax.Array) -> jax.Array:
    """The formula, summed over each group's members.

    On a CPU, XLA vectorises a formula only outside a reduction. So there a few slices are added
    first, and the `where` keeps that apart from the sum of what is left.
    """
    slices = math.gcd(arrays[0].shape[-2], 8) if is_on_one_cpu(arrays) else 1
    first, *others = map(formula, *(jnp.split(x, slices, axis=-2) for x in arrays))
    partial = sum(others, first)
    return jnp.sum(jnp.where(partial == 0, 0, partial), axis=-2, keepdims=True)
