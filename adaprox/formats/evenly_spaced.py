"""The format of `quantized(bits)`: evenly spaced levels, whose scales the weights give away.

The levels are `scale·(k − zero point)`, for whole `k` from 0 to `levels − 1`. A scale has so few
bits that each level is exact in the weights' dtype.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import divide, root
from adaprox.formats.format import Format
from adaprox.formats.group_sums import group_sum

SCALE_BITS = 8  # significant ones, so that a bfloat16 holds a scale
TRIALS_IN_A_PASS = 12
DIGITS = 52  # of a float64, after the leading one


class AffineScales(NamedTuple):
    scale: jax.Array
    zero_point: jax.Array


class Range(NamedTuple):
    """What a grid must span, from `low` to `high`."""

    low: jax.Array
    high: jax.Array

    @property
    def middle(self) -> jax.Array:
        return self.low / 2 + self.high / 2


@dataclass(frozen=True, repr=False)
class EvenlySpaced(Format):
    levels: int
    symmetric: bool
    dtype: np.dtype | None = None  # that the weights are stored in
    keeps_scales = False
    is_uniform = True

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{'symmetric' if self.symmetric else 'asymmetric'}{self.levels}"

    @property
    def has_zero(self) -> bool:  # type: ignore[override]
        return self.levels % 2 == 1 or not self.symmetric

    def for_dtype(self, dtype: np.dtype) -> "EvenlySpaced":
        return replace(self, dtype=dtype)

    def round(self, v: jax.Array, scales: AffineScales) -> jax.Array:
        return (self._codes(v, scales) + scales.zero_point).astype(np.uint8)

    def decode(self, codes: jax.Array, scales: AffineScales) -> jax.Array:
        return _times(scales.scale, codes.astype(scales.scale.dtype) - scales.zero_point)

    def nearest(self, v: jax.Array, scales: AffineScales) -> jax.Array:
        return _times(scales.scale, self._codes(v, scales))

    def scale_and_zero_point(self, scales: AffineScales) -> AffineScales:
        return scales

    def rescaled(self, scales: AffineScales, factors: jax.Array) -> AffineScales:
        return self._in_range(scales._replace(scale=self._storable(scales.scale * factors)))

    def recover(self, x: np.ndarray) -> AffineScales:
        """A scale is its weights' greatest common divisor, or twice that with no level at 0."""
        wide = np.nan_to_num(x.astype(np.float64), posinf=0, neginf=0)
        exponents = np.frexp(abs(wide).max(0, keepdims=True))[1] - DIGITS
        whole = np.ldexp(wide, -exponents).astype(np.int64)
        divisors = np.gcd.reduce(abs(whole), axis=0, keepdims=True)
        zero_points = -(whole // np.maximum(divisors, 1)).min(0, keepdims=True, initial=0)
        if self.symmetric:
            zero_points = np.full(divisors.shape, (self.levels - 1) / 2)
        scales = np.ldexp(divisors, exponents) * (1 if self.has_zero else 2)
        return AffineScales(jnp.asarray(scales, x.dtype), jnp.asarray(zero_points, x.dtype))

    def fit(self, v: jax.Array, h: jax.Array) -> AffineScales:
        total = group_sum(lambda h: h, h)
        whole = self._range(lambda x: jnp.where(h > 0, x, 0), v)
        affine = self._best(self._trials(v, h, total, whole), v, h)
        if (
            not self.symmetric and self.levels > 4
        ):  # with fewer, the trials had all likely zero points
            affine = self._best(self._neighbours(affine), v, h)
        # A least-squares step. Rounded, it is no further from the optimum than the trial was.
        pull = group_sum(lambda v, h: h * self._codes(v, affine) * v, v, h)
        mass = group_sum(lambda v, h: h * self._codes(v, affine) ** 2, v, h)
        fitted = divide(pull, mass)
        scale = self._storable(jnp.where((pull > 0) & jnp.isfinite(fitted), fitted, affine.scale))
        affine = self._in_range(AffineScales(scale, affine.zero_point))
        # A weight that is infinite already must not pass for the largest level. This divides, since
        # XLA would else work out the scale again for each weight.
        return affine._replace(
            scale=affine.scale / jnp.where(jnp.isfinite(whole.middle), 1, jnp.nan)
        )

    def _codes(self, v: jax.Array, affine: AffineScales) -> jax.Array:
        """`k − zero_point` for the nearest level."""
        nearest = jnp.floor(v * divide(1, affine.scale) + (affine.zero_point + 0.5))
        return jnp.clip(nearest, 0, self.levels - 1) - affine.zero_point

    def _stored(self, x: jax.Array) -> jnp.finfo:
        return jnp.finfo(x.dtype if self.dtype is None else self.dtype)

    def _scale_bits(self, x: jax.Array) -> int:
        """As many as leave a scale times a whole number exact in the weights' dtype."""
        has_whole_zero_point = self.symmetric and self.levels % 2
        largest = self.levels // 2 if has_whole_zero_point else self.levels - 1
        return max(min(SCALE_BITS, self._stored(x).nmant + 1 - (largest - 1).bit_length()), 1)

    def _shortened(self, x: jax.Array) -> jax.Array:
        return jax.lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, self._scale_bits(x) - 1)

    def _storable(self, scale: jax.Array) -> jax.Array:
        """Rounded so that each level is exact in the weights' dtype, even next to 0."""
        # XLA flushes the subnormal numbers of the dtype that it computes in, but not of a float16.
        normal = float(jnp.finfo(scale.dtype).tiny)
        finest = max(float(self._stored(scale).smallest_subnormal), normal)
        least = finest * (2 if self.symmetric and self.levels % 2 == 0 else 1)
        short = self._shortened(scale)
        if finest > normal:
            short = jnp.round(short / least) * least
        return jnp.where(scale == 0, 0, jnp.maximum(short, least))

    def _in_range(self, affine: AffineScales) -> AffineScales:
        """Narrowed where its furthest level, or its scale's reciprocal, would not be a number."""
        scale, zero_point = affine
        furthest = jnp.asarray(jnp.maximum(zero_point, self.levels - 1 - zero_point), scale.dtype)
        limit = jnp.minimum(float(self._stored(scale).max) / furthest, _widest(scale))
        nearest = self._shortened(limit)
        below = self._shortened(limit * (1 - 2.0 ** -self._scale_bits(scale)))
        return AffineScales(
            jnp.minimum(scale, jnp.where(nearest <= limit, nearest, below)), zero_point
        )

    def _trials(self, v: jax.Array, h: jax.Array, total: jax.Array, whole: Range) -> AffineScales:
        """Grids along a new first axis: one that covers the group, and narrower and wider ones."""
        intervals = self.levels - 1
        cover = jnp.minimum((whole.high / 2 - whole.low / 2) / (intervals / 2), _widest(v))
        # Clipping one weight by more than this costs as much as all the covering grid's rounding.
        slack = cover * root(total / 12) * jax.lax.rsqrt(h)
        core = self._range(lambda x: jnp.where(h > 0, x - slack, 0), v)
        bulk = group_sum(lambda v, h: h * abs(v), v, h) / total * (2 if self.symmetric else 1)
        narrowest = jnp.minimum(jnp.maximum(core.high - core.low, bulk) / intervals, cover)
        count, excess = self._effort(len(v))
        widest = cover * (1 + max(excess, 1.5 * 2.0 ** -self._scale_bits(v)))
        shares = np.linspace(0, 1, count - 1, dtype=v.dtype)
        between = narrowest[None] * divide(widest, narrowest)[None] ** shares[:, None, None]
        scales = self._storable(jnp.concatenate([cover[None], between]))
        if self.symmetric:
            return self._in_range(AffineScales(scales, jnp.full_like(scales, intervals / 2)))

        # A grid that is too narrow for the whole group is centred on its core.
        middle = jnp.where(scales < scales[:1], core.middle[None], whole.middle[None])
        below = jnp.floor(intervals / 2 - divide(middle, scales))
        zero_points = jnp.clip(jnp.concatenate([below, below + 1]), 0, intervals)
        return self._in_range(AffineScales(jnp.concatenate([scales, scales]), zero_points))

    def _neighbours(self, affine: AffineScales) -> AffineScales:
        """The grid itself, and those that are a level higher or lower, or a little wider."""
        stretch = min(0.06, 1 / self.levels)
        steps, moves = np.meshgrid([0, -1, 1, 2], [0, -1, 1])
        factors, shifts = (
            np.asarray(x, affine.scale.dtype).reshape(-1, 1, 1)
            for x in (1 + stretch * steps, moves)
        )
        zero_points = jnp.clip(affine.zero_point[None] + shifts, 0, self.levels - 1)
        return self._in_range(
            AffineScales(self._storable(affine.scale[None] * factors), zero_points)
        )

    def _range(self, reach: Callable[[jax.Array], jax.Array], v: jax.Array) -> Range:
        if self.symmetric:
            high = _largest(reach(abs(v)))
            return Range(-high, high)
        return Range(-_largest(reach(-v)), _largest(reach(v)))

    def _effort(self, group_size: int) -> tuple[int, float]:
        """How many scales to try, and by what share they may exceed the covering one.

        In a small group a wider grid may happen to fit better, and with many levels the error has
        many narrow dips. The constants bring the error within 2% of a search of every scale.
        """
        if self.symmetric and self.levels == 2:
            return 2, 0  # the signs are known, so the least-squares step finds the answer
        if self.levels <= 16:
            return TRIALS_IN_A_PASS, 1.2 / math.sqrt(group_size)
        excess = min(5.6 / group_size**0.75, 0.42)
        return TRIALS_IN_A_PASS * math.ceil(14 * excess), excess

    def _best(self, trials: AffineScales, v: jax.Array, h: jax.Array) -> AffineScales:
        unit = divide(1, trials.scale[:1])  # squares of the weights themselves could underflow

        def errors_of(several: AffineScales) -> jax.Array:
            def error(v: jax.Array, h: jax.Array) -> jax.Array:
                return h * ((v - several.scale * self._codes(v, several)) * unit) ** 2

            return group_sum(error, v[None], h[None])

        at_once = min(len(trials.scale), TRIALS_IN_A_PASS)
        passes = [x.reshape(-1, at_once, *x.shape[1:]) for x in trials]
        errors = jax.lax.map(errors_of, AffineScales(*passes)).reshape(trials.scale.shape)
        best = jnp.argmin(errors, axis=0, keepdims=True)
        return AffineScales(*(jnp.take_along_axis(x, best, 0)[0] for x in trials))


def _widest(x: jax.Array) -> float:
    """The largest scale whose reciprocal is not flushed to 0."""
    return 1 / float(jnp.finfo(x.dtype).tiny)


def _largest(x: jax.Array) -> jax.Array:
    return jnp.max(x, axis=0, keepdims=True, initial=0)


def _times(scale: jax.Array, multiples: jax.Array) -> jax.Array:
    return jnp.where(scale == 0, 0, scale * multiples)
