"""Several reductions of arrays of one shape, in the form that is fastest on the device."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from adaprox.core.sharding import cpu_devices, is_on_one_cpu

Axis: TypeAlias = int | tuple[int, ...] | None
FUSED_STAGES, FEWEST_STAGED = 2, 4096


class Reduction(NamedTuple):
    within: Callable[..., jax.Array]  # an array
    across: Callable[..., jax.Array]  # two arrays
    by_group: Callable[..., jax.Array]  # a vector, by each entry's group
    neutral: float


SUM = Reduction(jnp.sum, jnp.add, jax.ops.segment_sum, 0)
MAX = Reduction(jnp.max, jnp.maximum, jax.ops.segment_max, -jnp.inf)
MIN = Reduction(jnp.min, jnp.minimum, jax.ops.segment_min, jnp.inf)
FIRST = MIN._replace(neutral=2**31 - 1)  # the least of some indices


def axes_of(axis: Axis, ndim: int) -> tuple[int, ...]:
    return tuple(range(ndim) if axis is None else sorted(a % ndim for a in jax.tree.leaves(axis)))


def reduce_together(
    terms: Sequence[jax.Array], reductions: Sequence[Reduction], axis: Axis
) -> list[jax.Array]:
    """Each term under its reduction. A given `axis` is kept, with length 1."""
    if is_on_one_cpu(terms) and all(jnp.issubdtype(x.dtype, jnp.integer) for x in terms):
        return _in_one_sweep(reductions, axis, terms)
    in_stages = cpu_devices(terms) and terms[0].size >= FEWEST_STAGED
    return (_in_stages if in_stages else _plainly)(tuple(reductions), axis, list(terms))


def rough_sums(terms: Sequence[jax.Array], axes: tuple[int, ...]) -> list[jax.Array]:
    """Good to a few digits, and with no derivative. They compile to few kernels."""
    terms, sums = jax.lax.stop_gradient(terms), [SUM] * len(terms)
    return (_in_one_sweep if is_on_one_cpu(terms) else _plainly)(sums, axes, terms)


def _plainly(
    reductions: Sequence[Reduction], axis: Axis, terms: Sequence[jax.Array]
) -> list[jax.Array]:
    pairs = zip(reductions, terms, strict=True)
    return [r.within(x, axis, keepdims=axis is not None, initial=r.neutral) for r, x in pairs]


def _in_one_sweep(
    reductions: Sequence[Reduction], axis: Axis, terms: Sequence[jax.Array]
) -> list[jax.Array]:
    if axis is None:
        rows = math.gcd(terms[0].size, 8)  # for the cores to share
        shaped = [x.reshape(rows, x.size // rows) for x in terms]
        return list(_fused(_fused(shaped, reductions, (1,)), reductions, (0,)))
    axes = axes_of(axis, terms[0].ndim)
    return [jnp.expand_dims(x, axes) for x in _fused(terms, reductions, axes)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _in_stages(
    reductions: Sequence[Reduction], axis: Axis, terms: Sequence[jax.Array]
) -> list[jax.Array]:
    """A long fused sum of floats is slow and inexact, and a stage must stay within a shard."""
    shards = cpu_devices(terms)
    for _ in range(FUSED_STAGES):
        shape = terms[0].shape
        axes = axes_of(axis, len(shape))
        if cuts := [(a, n) for n in (8, 6, 5, 4) for a in axes if shape[a] % (shards * n) == 0]:
            along, parts = cuts[0]
            before, after = shape[:along], shape[along + 1 :]
            split = [x.reshape(*before, shards, parts, -1, *after) for x in terms]
            terms = [
                x.reshape(*before, -1, *after) for x in _fused(split, reductions, (along + 1,))
            ]
    return _plainly(reductions, axis, terms)


@_in_stages.defjvp
def _(reductions: Sequence[Reduction], axis: Axis, primals: Any, tangents: Any) -> Any:
    """JAX cannot differentiate a fused reduction in which some term is a constant."""
    return jax.jvp(functools.partial(_plainly, reductions, axis), primals, tangents)


def _fused(
    terms: Sequence[jax.Array], reductions: Sequence[Reduction], axes: tuple[int, ...]
) -> Sequence[jax.Array]:
    """On a CPU, XLA stores a formula whole before it reduces it, unless there are several."""
    if len(terms) == 1:
        [term], [only] = terms, reductions
        return [only.across(*_fused([term, jnp.full_like(term, only.neutral)], [only] * 2, axes))]

    def combine(left: list[jax.Array], right: list[jax.Array]) -> list[jax.Array]:
        return [r.across(a, b) for r, a, b in zip(reductions, left, right, strict=True)]

    starts = [jnp.asarray(r.neutral, x.dtype) for r, x in zip(reductions, terms, strict=True)]
    return jax.lax.reduce(list(terms), starts, combine, axes)
