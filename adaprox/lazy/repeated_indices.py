"""Sums the gradients of repeated indices, which must happen before they are squared."""

from typing import Any

import jax
import jax.numpy as jnp

FEWEST_HASHED = 512
_GOLDEN_RATIO = 0x9E3779B1


def merge_repeats(indices: jax.Array, gradients: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each index's total gradient, at its first position, and which positions those are."""
    first = first_positions(indices)
    return jnp.zeros_like(gradients).at[first].add(gradients), first == jnp.arange(
        len(first), dtype=first.dtype
    )


def first_positions(indices: jax.Array) -> jax.Array:
    """For each position, the first one that holds the same index."""
    if len(indices) < FEWEST_HASHED:
        return _by_sorting(indices)
    # XLA's sort is slow on a CPU, and a loop of unknown length is slow elsewhere.
    return jax.lax.platform_dependent(indices, cpu=_by_hashing, default=_by_sorting)


def _by_sorting(indices: jax.Array) -> jax.Array:
    positions = jnp.arange(len(indices), dtype=jnp.int32)
    ordered, origin = jax.lax.sort((indices, positions), num_keys=1, is_stable=True)
    starts = jnp.append(True, ordered[1:] != ordered[:-1])
    firsts = origin[jax.lax.cummax(jnp.where(starts, positions, 0))]
    return jnp.zeros_like(positions).at[origin].set(firsts, unique_indices=True)


def _by_hashing(indices: jax.Array) -> jax.Array:
    """The first position to fall in a slot owns it. Other indices there try another hash."""
    count, bits = len(indices), len(indices).bit_length() + 1
    positions = jnp.arange(count, dtype=jnp.int32)

    def claim(carry: Any) -> Any:
        first, multiplier = carry
        slots = (indices.astype(jnp.uint32) * multiplier >> (32 - bits)).astype(jnp.int32)
        claims = jnp.where(first < 0, positions, count)
        owners = jnp.full(2**bits, count, jnp.int32).at[slots].min(claims, mode="promise_in_bounds")
        owner = owners.at[slots].get(mode="promise_in_bounds")
        is_found = (first < 0) & (indices.at[owner].get(mode="clip") == indices)
        return jnp.where(is_found, owner, first), multiplier * jnp.uint32(_GOLDEN_RATIO)

    begun = jnp.full_like(positions, -1), jnp.uint32(_GOLDEN_RATIO)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[0] < 0), claim, begun)[0]
