"""Keeps the coordinates that save the most, by counting. Ties go to the earlier one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.solvers.coordinate_group import Formula, Group, Leaf, solve_leaf
from adaprox.solvers.reductions import SUM, Axis, axes_of

BITS_IN_A_PASS = 3
LONGEST_COMPARED_RUN = 16  # up to here, comparing all pairs is faster than a search


@jax.jit
def merit_of(v: jax.Array, h: jax.Array) -> jax.Array:
    """What weights are ranked by. It is stored, since a search reads it many times."""
    return _merit(h * (v * v), abs(v))


def keep_weights(group: Group, count: jax.Array) -> Formula:
    """The `count` first of a numbered group of `(v, merit)`."""
    is_kept = _largest(group.derive(lambda v, merit, index: (merit, index)), count)
    return lambda v, merit, index: jnp.where(is_kept(merit, index), v, 0)


def keep_largest(leaf: Leaf, count: jax.Array, axis: Axis) -> jax.Array:
    """The `count` first in each group along `axis`, of a leaf of `(v, merit)`."""
    return solve_leaf(keep_weights, leaf, count, axis, numbered=True)


def keep_groups(leaf: Leaf, count: jax.Array, axis: Axis, layer: Axis) -> jax.Array:
    """The `count` groups with the largest `Σ h·v²`, in each layer. That spans the axes `layer`."""
    score, size = Group([leaf], axis).frozen().reduce(lambda v, h: (h * v * v, v * v), SUM, SUM)
    return jnp.where(best_groups(score, size, count, layer), leaf[0], 0)


def best_groups(score: jax.Array, size: jax.Array, count: jax.Array, layer: Axis) -> jax.Array:
    """Whether each group is among the `count` first of its layer, from `Σ h·v²` and `Σ v²`."""
    keys = Group([(_merit(score, size),)], layer, numbered=True)
    return keys.apply(_largest(keys, count))[0]


def best_blocks(score: jax.Array, size: jax.Array, count: jax.Array, block: int) -> jax.Array:
    """As `best_groups` along the last axis, where groups stay or go in runs of `block`."""
    score, size = (x.reshape(*x.shape[:-1], -1, block).sum(-1) for x in (score, size))
    return best_groups(score, size, count // block, -1).repeat(block, -1)


def keep_in_runs(leaf: Leaf, count: jax.Array, length: int, axis: Axis) -> jax.Array:
    """The `count` first in each run of `length` along `axis`, of a leaf of `(v, merit)`."""
    shape = leaf[0].shape
    [along] = axes_of(axis, len(shape))
    runs = (*shape[:along], shape[along] // length, length, *shape[along + 1 :])
    (v, merit), within = (x.reshape(runs) for x in leaf), along + 1
    if length > LONGEST_COMPARED_RUN:
        return keep_largest((v, merit), count, within).reshape(shape)
    index, ahead = jax.lax.broadcasted_iota(np.int32, runs, within), jnp.zeros_like(v, np.int32)
    for i in range(length):
        rival = jax.lax.index_in_dim(merit, i, within)
        ahead += ((rival > merit) | ((rival == merit) & (i < index))).astype(np.int32)
    return jnp.where(ahead < count, v, 0).reshape(shape)


def keep_more(leaf: Leaf, kept: jax.Array, count: jax.Array, layer: Axis) -> jax.Array:
    """What is `kept` of a leaf of `(v, merit)`, and in each layer the `count` first of the rest."""
    v, merit = leaf
    return kept + keep_largest((v - kept, jnp.where(kept == 0, merit, -jnp.inf)), count, layer)


def _merit(score: jax.Array, size: jax.Array) -> jax.Array:
    """The score. A NaN ranks first, so that it shows.

    Scores of 0 rank below the rest, by `size`: that is the limit of a metric above 0. Their merit
    counts up from −∞ by as many floats as lie below `size`.
    """
    score, size = jax.lax.stop_gradient((score, size))
    last = _as_float(_bits(jnp.asarray(-jnp.inf, size.dtype)) - _bits(size))
    return jnp.where(score == 0, last, jnp.where(jnp.isnan(score), jnp.inf, score))


def _bits(x: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(x, np.dtype(f"uint{8 * x.dtype.itemsize}"))


def _as_float(bits: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(bits, np.dtype(f"float{8 * bits.dtype.itemsize}"))


def _float_at(rank: jax.Array) -> jax.Array:
    """The floats in rising order, one for each unsigned integer. The ends are infinite."""
    sign = rank.dtype.type(1 << (8 * rank.dtype.itemsize - 1))
    x = _as_float(jnp.where(rank >= sign, rank - sign, ~rank))
    return jnp.where(jnp.isnan(x) & (rank < sign), -jnp.inf, x)


def _largest(group: Group, count: jax.Array) -> Formula:
    """Whether a coordinate is among the `count` first, in a group of `(merit, index)`."""
    group = group.frozen()
    totals = jax.eval_shape(lambda: group.reduce(lambda merit, index: (merit, index), SUM, SUM))
    merit_zero, index_zero = (_bits(jnp.zeros_like(x)) for x in totals)

    def has_merit(rank: jax.Array) -> Formula:
        least = _float_at(rank)
        return lambda merit, index: merit >= least

    rank, reached = _bar(group, has_merit, count, merit_zero, jnp.iinfo(count.dtype).max)
    bar = _float_at(rank)

    def is_senior(rank: jax.Array) -> Formula:
        def reaches(merit: jax.Array, index: jax.Array) -> jax.Array:
            seniority = _bits(jnp.iinfo(index.dtype).max - index)
            return (merit > bar) | ((merit == bar) & (seniority >= rank))

        return reaches

    # This search makes no pass unless a tie lies across the bar.
    is_kept = is_senior(_bar(group, is_senior, count, index_zero, reached)[0])
    return lambda merit, index: is_kept(merit, index) & (count > 0)


def _bar(
    group: Group,
    reaches: Callable[[jax.Array], Formula],
    count: jax.Array,
    zero: jax.Array,
    reached: Any,
) -> tuple[jax.Array, jax.Array]:
    """An unsigned rank that `count` coordinates reach, or else the highest that more do, and how
    many reach it. Each pass settles a few bits. `reached` is how many reach `zero`, or more.
    """

    def advance(carry: Any) -> Any:
        open_bits, bar, reached = carry
        open_bits = jnp.maximum(open_bits - BITS_IN_A_PASS, 0)
        step, going = zero.dtype.type(1) << open_bits.astype(zero.dtype), reached > count
        trials = [bar + i * step for i in range(1, 2**BITS_IN_A_PASS)]
        tests = list(map(reaches, trials))
        counts = group.reduce(
            lambda *x: [test(*x).astype(count.dtype) for test in tests], *[SUM] * len(trials)
        )
        for trial, number in zip(trials, counts, strict=True):
            holds = going & (number >= count)
            bar, reached = jnp.where(holds, trial, bar), jnp.where(holds, number, reached)
        return open_bits, bar, reached

    def unfinished(carry: Any) -> jax.Array:
        open_bits, _, reached = carry
        return (open_bits > 0) & jnp.any(reached > count)

    begun = jnp.int32(8 * zero.dtype.itemsize), zero, zero.astype(count.dtype) + reached
    return jax.lax.while_loop(unfinished, advance, begun)[1:]
