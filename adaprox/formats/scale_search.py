"""Fits `scale·level + shift` to each group: it rounds, and solves for the two by least squares.

A search does that from many starts. A training step does it once, from the last step's answer.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import PyTree, divide
from adaprox.formats.group_sums import group_sum
from adaprox.formats.levels import Levels

STARTS = 16  # for each of the two ways to lay the levels over a group
BEYOND_REACH = 1e12  # of any float16 scale, and far enough below where sums overflow
LEAST_METRIC = 1e-12  # as a share of the largest
STALE = 2  # the factor by which a scale may be off before it is guessed afresh


class Line(NamedTuple):
    """A weight is `scale·level + shift`."""

    scale: jax.Array
    shift: jax.Array

    def at(self, levels: jax.Array) -> jax.Array:
        return self.scale * levels + self.shift

    def position(self, v: jax.Array) -> jax.Array:
        return (v.astype(self.scale.dtype) - self.shift) * divide(1, self.scale)


class Fitting(NamedTuple):
    levels: Levels
    most_shift: float | None = None  # None if there is no shift, and the scale may be negative

    def error(self, v: jax.Array, h: jax.Array, line: Line, unit: jax.Array) -> jax.Array:
        """`Σ h·(v − x)²`, in a `unit` that keeps the squares in range."""

        def squares(v: jax.Array, h: jax.Array) -> jax.Array:
            x = line.at(self.levels.nearest(line.position(v)))
            return h * ((v - x) * divide(1, unit)) ** 2

        return group_sum(squares, v, h)

    def best_of(self, v: jax.Array, h: jax.Array, lines: Line) -> jax.Array:
        """For each group, the position of the best along the first axis of `lines`."""
        unit = abs(v).max(0, keepdims=True)
        return jnp.argmin(jax.lax.map(lambda x: self.error(v, h, x, unit), lines), 0, keepdims=True)

    def improved(self, v: jax.Array, h: jax.Array, line: Line) -> Line:
        """One round of the alternation."""

        def total_of(formula: Callable[..., Any]) -> jax.Array:
            return group_sum(
                lambda v, h: h * formula(v, self.levels.nearest(line.position(v))), v, h
            )

        qv, qq = total_of(lambda v, q: q * v), total_of(lambda v, q: q * q)
        if self.most_shift is None:
            return line._replace(scale=divide(qv, qq, by_zero=line.scale))
        total, q, x = total_of(lambda v, q: 1), total_of(lambda v, q: q), total_of(lambda v, q: v)
        spread = qq - q * q / total
        is_spread = spread > 1e-4 * qq  # else the codes are all but equal, and any scale fits
        slope = jnp.where(is_spread, divide(qv - q * x / total, spread), line.scale)
        shift = jnp.minimum((x - slope * q) / total, self.most_shift)
        return Line(jnp.maximum(divide(qv - shift * q, qq, by_zero=line.scale), 0), shift)

    def covering(self, v: jax.Array) -> Line:
        """As runtimes' own quantisers have it: the furthest weight is at the furthest level."""
        low, high, values = v.min(0, keepdims=True), v.max(0, keepdims=True), self.levels.values
        if self.most_shift is None:
            peak = jnp.where(high > -low, high, low)
            return Line(peak / max(values, key=abs), jnp.zeros_like(peak))
        low = jnp.minimum(low, self.most_shift)
        return Line(high / values[-1] - low / values[-1], low)

    def narrowing(self, v: jax.Array, h: jax.Array, cover: Line) -> jax.Array:
        """The share of the covering scale that would suit the bulk of the weights, at most 1."""
        values, total = self.levels.values, group_sum(lambda h: h, h)
        centre = 0 if self.most_shift is None else group_sum(jnp.multiply, v, h) / total
        bulk = group_sum(lambda v, h: h * abs(v - centre), v, h) / total
        reach = abs(cover.scale) * (values[-1] - values[0]) / 2
        return jnp.clip(divide(bulk * math.sqrt(len(values)), reach, by_zero=1), 0.05, 1)

    def stretched(self, cover: Line, factor: jax.Array, anchor: jax.Array | float) -> Line:
        """With a shift, the point at `anchor` stays where it is among the levels."""
        shift = anchor + (cover.shift - anchor) * factor
        return Line(cover.scale * factor, jnp.minimum(shift, self.most_shift or 0))

    def search(self, v: jax.Array, h: jax.Array) -> Line:
        cover, values = self.covering(v), self.levels.values
        # With many levels the error has narrow dips, and a clipped weight soon costs more.
        slack = min(3 / len(values), 0.35)
        slack *= max(1, math.sqrt(64 / len(v)))  # a small group may suit an unusual scale
        least, most = self.narrowing(v, h, cover) * max(1 - slack, 0.5), 1 + slack
        shares = np.linspace(0, 1, STARTS, dtype=v.dtype)[:, None, None]
        factors = least[None] * (most / least[None]) ** shares
        if self.most_shift is None:  # the peak lies at one end of the levels, or at the other
            other_end = max(values, key=abs) / min(values[0], values[-1], key=abs)
            factors = jnp.concatenate([factors, factors * other_end])
            anchors = jnp.zeros_like(factors)
        else:
            mean = group_sum(jnp.multiply, v, h) / group_sum(lambda h: h, h)
            anchors = jnp.stack([mean, cover.shift]).repeat(STARTS, 0)
            factors = jnp.concatenate([factors, factors])
        lines = jax.lax.map(
            lambda start: self.improved(v, h, self.stretched(cover, *start)), (factors, anchors)
        )
        best = chosen(lines, self.best_of(v, h, lines))
        return jax.lax.fori_loop(0, 2, lambda _, line: self.improved(v, h, line), best)

    def follow(self, v: jax.Array, h: jax.Array, last: Line) -> Line:
        """One round from `last`. Where that no longer suits the weights, it guesses afresh."""
        cover, found = self.covering(v), self.improved(v, h, last)
        share = self.narrowing(v, h, cover)
        size, widest = abs(last.scale), abs(cover.scale)
        suits = (size * STALE > widest * share) & (size < widest * STALE)
        middle = cover.shift + cover.scale * self.levels.values[-1] / 2
        guess = self.stretched(cover, share, 0 if self.most_shift is None else middle)
        return jax.tree.map(lambda x, y: jnp.where(suits, x, y), found, guess)


def within_reach(v: jax.Array) -> jax.Array:
    """In float32. A weight that is infinite becomes NaN, and so cannot pass for the last level."""
    return (jnp.clip(v, -BEYOND_REACH, BEYOND_REACH) + (v - v)).astype(np.float32)


def relative(h: jax.Array) -> jax.Array:
    return jnp.maximum(h / h.max(0, keepdims=True), LEAST_METRIC).astype(np.float32)


def chosen(options: PyTree, best: jax.Array) -> PyTree:
    return jax.tree.map(lambda x: jnp.take_along_axis(x, best, 0)[0], options)


def in_float16(x: jax.Array) -> jax.Array:
    """The nearest finite float16. XLA may drop a pair of casts, so it is rounded first."""
    half = np.finfo(np.float16)
    tiniest, largest = float(half.smallest_subnormal), float(half.max)
    normal = jax.lax.reduce_precision(jnp.clip(x, -largest, largest), 8, half.nmant)
    rounded = jnp.where(abs(x) < float(half.tiny), jnp.round(x / tiniest) * tiniest, normal)
    return jnp.where(jnp.isfinite(x), rounded, jnp.nan).astype(np.float16)
