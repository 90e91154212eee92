"""Several reductions of arrays of one shape, in the form that is fastest on the device."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from adaprox.core.sharding import is_on_one_cpu

Axis: TypeAlias = int | tuple[int, ...] | None


class Reduction(NamedTuple):
    within: Callable[..., jax.Array]  # an array
    across: Callable[..., jax.Array]  # two arrays
    neutral: float


SUM = Reduction(jnp.sum, jnp.add, 0)
MAX = Reduction(jnp.max, jnp.maximum, -jnp.inf)
MIN = Reduction(jnp.min, jnp.minimum, jnp.inf)
FIRST = Reduction(jnp.min, jnp.minimum, 2**31 - 1)  # the least of some places


def axes_of(axis: Axis, ndim: int) -> tuple[int, ...]:
    return tuple(range(ndim) if axis is None else sorted(a % ndim for a in jax.tree.leaves(axis)))


def reduce_together(
    terms: Sequence[jax.Array], reductions: Sequence[Reduction], axis: Axis
) -> list[jax.Array]:
    """Each term under its reduction. A given `axis` is kept, with length 1."""
    shape, axes = terms[0].shape, axes_of(axis, terms[0].ndim)
    if is_on_one_cpu(terms) and all(jnp.issubdtype(x.dtype, jnp.integer) for x in terms):
        totals = _fused(terms, reductions, axes)
        return [x if axis is None else jnp.expand_dims(x, axes) for x in totals]
    # Floats are fused for a first stage only: a long fused sum is neither fast nor accurate.
    cuts = [(along, n) for n in (8, 6, 5, 4) for along in axes if shape[along] % n == 0]
    if is_on_one_cpu(terms) and cuts and terms[0].size >= 4096:
        along, parts = cuts[0]
        split = [x.reshape(*shape[:along], parts, -1, *shape[along + 1 :]) for x in terms]
        terms = _fused(split, reductions, (along,))
    pairs = zip(reductions, terms, strict=True)
    return [r.within(x, axis, keepdims=axis is not None, initial=r.neutral) for r, x in pairs]


def _fused(
    terms: Sequence[jax.Array], reductions: Sequence[Reduction], axes: tuple[int, ...]
) -> Sequence[jax.Array]:
    """On a CPU, XLA stores a formula whole before it reduces it, unless there are several."""
    if len(terms) == 1:
        return _fused([*terms, *terms], [*reductions, *reductions], axes)[:1]

    def combine(left: list[jax.Array], right: list[jax.Array]) -> list[jax.Array]:
        return [r.across(a, b) for r, a, b in zip(reductions, left, right, strict=True)]

    starts = [jnp.asarray(r.neutral, x.dtype) for r, x in zip(reductions, terms, strict=True)]
    return jax.lax.reduce(list(terms), starts, combine, axes)
