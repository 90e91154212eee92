"""Keeps the coordinates that save the most, by counting. Ties go to the earlier one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.solvers.coordinate_group import Formula, Group, Leaf
from adaprox.solvers.reductions import SUM, Axis, axes_of

BITS_IN_A_PASS = 3
LONGEST_COMPARED_RUN = 16  # up to here, comparing all pairs is faster than a search


def keep_weights(group: Group, count: jax.Array) -> Formula:
    """The `count` largest `h·v²` of a numbered group of `(v, h)`."""
    is_kept = _largest(group.derive(lambda v, h, place: (_weight_key(v, h), place)), count)
    return lambda v, h, place: jnp.where(is_kept(_weight_key(v, h), place), v, 0)


def keep_groups(leaf: Leaf, count: jax.Array, axis: Axis, layer: Axis) -> jax.Array:
    """The `count` groups with the largest `Σ h·v²`, in each layer. That spans the axes `layer`."""
    score, size = Group([leaf], axis).frozen().reduce(lambda v, h: (h * v * v, v * v), SUM, SUM)
    return jnp.where(best_groups(score, size, count, layer), leaf[0], 0)


def best_groups(score: jax.Array, size: jax.Array, count: jax.Array, layer: Axis) -> jax.Array:
    """Whether each group is among the `count` first of its layer, from `Σ h·v²` and `Σ v²`."""
    keys = Group([(_key(score, size),)], layer, numbered=True)
    return keys.apply(_largest(keys, count))[0]


def keep_in_runs(leaf: Leaf, count: jax.Array, length: int, axis: Axis) -> jax.Array:
    """The `count` largest `h·v²` in each run of `length` along `axis`."""
    shape = leaf[0].shape
    [along] = axes_of(axis, len(shape))
    runs = (*shape[:along], shape[along] // length, length, *shape[along + 1 :])
    (v, h), within = (x.reshape(runs) for x in leaf), along + 1
    if length > LONGEST_COMPARED_RUN:
        group = Group([(v, h)], within, numbered=True)
        return group.apply(keep_weights(group, count))[0].reshape(shape)
    key, place = _weight_key(v, h), jax.lax.broadcasted_iota(np.int32, runs, within)
    ahead = jnp.zeros_like(v, np.int32)
    for i in range(length):
        rival = jax.lax.index_in_dim(key, i, within)
        ahead += (((i < place) & (rival >= key)) | ((i > place) & (rival > key))).astype(np.int32)
    return jnp.where(ahead < count, v, 0).reshape(shape)


def keep_more(leaf: Leaf, kept: jax.Array, count: jax.Array, layer: Axis) -> jax.Array:
    """What is `kept` of a leaf, and in each layer the `count` largest `h·v²` of the rest."""
    v, h = leaf
    rest = Group([(v - kept, h)], layer, numbered=True)
    return kept + rest.apply(keep_weights(rest, count))[0]


def _weight_key(v: jax.Array, h: jax.Array) -> jax.Array:
    return _key(h * (v * v), abs(v))


def _key(score: jax.Array, size: jax.Array) -> jax.Array:
    """Whole numbers in the order of the scores, as the bits of a positive float are.

    Scores of 0 rank below the rest, by `size`: that is the limit of a metric above 0. A NaN
    ranks first, so that it shows.
    """
    unsigned = np.dtype(f"uint{8 * score.dtype.itemsize}")
    chosen = jax.lax.stop_gradient(jnp.where(score == 0, size, score))
    bits = jax.lax.bitcast_convert_type(jnp.where(jnp.isnan(chosen), jnp.inf, chosen), unsigned)
    return jnp.where(score == 0, bits, bits | _top_bit(unsigned))


def _top_bit(unsigned: np.dtype) -> Any:
    return unsigned.type(1 << (8 * unsigned.itemsize - 1))


def _largest(group: Group, count: jax.Array) -> Formula:
    """Whether a coordinate is among the `count` first, in a group of `(key, place)`."""
    group, top = group.frozen(), _top_bit(np.dtype(f"uint{8 * jnp.result_type(int).itemsize}"))
    bar, reached = _bar(group.derive(lambda key, place: (key,)), count, jnp.iinfo(count.dtype).max)

    def seniority(key: jax.Array, place: jax.Array) -> jax.Array:
        return jnp.where(
            key > bar, top, jnp.where(key == bar, top - 1 - place.astype(top.dtype), 0)
        )

    # This search makes no pass unless a tie lies across the bar.
    cut, _ = _bar(group.derive(lambda *x: (seniority(*x),)), count, reached)
    return lambda key, place: seniority(key, place) >= jnp.maximum(cut, 1)


def _bar(group: Group, count: jax.Array, reached: Any) -> tuple[jax.Array, jax.Array]:
    """A key that `count` keys reach, or else the highest that more do, and how many reach it.

    Each pass settles a few bits. `reached` is how many keys count as reaching 0, or more.
    """
    zero = jax.eval_shape(lambda: group.sum(lambda key: key))
    unsigned = zero.dtype

    def advance(carry: Any) -> Any:
        open_bits, bar, reached = carry
        open_bits = jnp.maximum(open_bits - BITS_IN_A_PASS, 0)
        step, going = unsigned.type(1) << open_bits.astype(unsigned), reached > count
        trials = [bar + i * step for i in range(1, 2**BITS_IN_A_PASS)]
        counts = group.reduce(
            lambda key: [(key >= trial).astype(count.dtype) for trial in trials],
            *[SUM] * len(trials),
        )
        for trial, number in zip(trials, counts, strict=True):
            holds = going & (number >= count)
            bar, reached = jnp.where(holds, trial, bar), jnp.where(holds, number, reached)
        return open_bits, bar, reached

    def unfinished(carry: Any) -> jax.Array:
        open_bits, _, reached = carry
        return (open_bits > 0) & jnp.any(reached > count)

    nothing = jnp.zeros_like(zero)
    begun = jnp.int32(8 * unsigned.itemsize), nothing, nothing.astype(count.dtype) + reached
    return jax.lax.while_loop(unfinished, advance, begun)[1:]
