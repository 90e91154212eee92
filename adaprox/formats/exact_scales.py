"""Finds the scales of weights that are in a format, by trying each level for the furthest weights.

The groups come in parts, as (parts, weights of a part, groups). Each part's scale, and its shift,
is a whole multiple of a float16 that the group shares.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.formats.levels import Integers
from adaprox.formats.scale_search import Fitting, Line

TOLERANCE = 2e-6  # of a part's largest weight: a few roundings in float32


def exact_scales(x: np.ndarray, fitting: Fitting, multiples: Integers) -> list[np.ndarray]:
    """The float16 and the multiples of it that give the scales; then those that give `−shift`."""
    slack = TOLERANCE * abs(x).max(1)
    lines = jax.device_get(_lines_through(x, fitting))
    unit, fits = _common_unit(lines.scale, slack, multiples)
    shift_unit = np.zeros_like(unit)
    if fitting.most_shift is not None:
        shift_unit, fits = _common_unit(np.where(fits, -lines.shift, np.nan), slack, multiples)
    scale, shift = (np.take_along_axis(y, fits.argmax(0)[None], 0)[0] for y in lines)
    return [
        *(unit.astype(np.float16), _multiple(scale, unit, multiples).astype(np.int8)),
        *(shift_unit.astype(np.float16), _multiple(-shift, shift_unit, multiples).astype(np.int8)),
    ]


@functools.partial(jax.jit, static_argnums=1)
def _lines_through(x: jax.Array, fitting: Fitting) -> Line:
    """(options, parts, groups), the likeliest first. An option that misses a weight is NaN."""
    low, high, values = x.min(1), x.max(1), fitting.levels.values
    peak, zero = jnp.where(high > -low, high, low), jnp.zeros_like(low)
    furthest = np.array(sorted(filter(None, values), key=abs, reverse=True), "f4")[:, None, None]
    lines = Line(peak[None] / furthest, jnp.zeros((len(furthest), *zero.shape), x.dtype))
    if fitting.most_shift is not None:
        pairs = sorted(itertools.combinations(values, 2), key=lambda pair: pair[0] - pair[1])
        first, last = np.array(pairs, "f4").T[..., None, None]
        scales = (high - low)[None] / (last - first)
        shifted = Line(scales, low[None] - scales * first)
        lines = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), shifted, lines)

    def checked(line: Line) -> Line:
        each = Line(line.scale[:, None], line.shift[:, None])
        found = each.at(fitting.levels.nearest(each.position(x)))
        is_exact = abs(found - x).max(1) <= TOLERANCE * abs(peak)
        return Line(*(jnp.where(is_exact, y, jnp.nan) for y in line))

    return jax.lax.map(checked, lines)


def _common_unit(
    options: np.ndarray, slack: np.ndarray, multiples: Integers
) -> tuple[np.ndarray, np.ndarray]:
    """A float16 of which each part has a multiple among its options, and those options."""
    units, fits = np.zeros((1, options.shape[2]), np.float32), np.zeros(options.shape, bool)
    is_valid = ~np.isnan(options)
    order = np.argsort(~is_valid, axis=0, kind="stable")[: max(is_valid.sum(0).max(), 1)]
    likely, found = np.take_along_axis(options, order, 0), np.zeros(order.shape, bool)
    divisors = sorted(filter(None, multiples.values), key=abs, reverse=True)
    left = np.flatnonzero(is_valid.any(0).all(0))
    for rank, turn in sorted(np.ndindex(len(likely), len(divisors)), key=sum):
        for part in range(options.shape[1]):
            own = likely[..., left]
            with np.errstate(over="ignore", invalid="ignore"):
                unit = (own[rank, part] / divisors[turn]).astype(np.float16).astype(np.float32)
                suits = abs(own - unit * _multiple(own, unit, multiples)) <= slack[:, left]
            done = suits.any(0).all(0)
            units[0, left[done]], found[..., left[done]] = unit[done], suits[..., done]
            left = left[~done]
        if not len(left):
            break
    np.put_along_axis(fits, order, found, 0)
    return units, fits


def _multiple(x: np.ndarray, unit: np.ndarray, multiples: Integers) -> np.ndarray:
    ratio = np.nan_to_num(x / np.where(unit == 0, 1, unit))
    return np.clip(np.round(ratio), multiples.low, multiples.high)
