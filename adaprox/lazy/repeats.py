"""Sums the gradients of repeated indices, which must happen before they are squared."""

import jax
import jax.numpy as jnp


def merge_repeats(indices: jax.Array, gradients: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each index's total gradient, at its first position, and which positions those are."""
    positions = jnp.arange(len(indices), dtype=jnp.int32)
    ordered, origin = jax.lax.sort((indices, positions), num_keys=1, is_stable=True)
    starts = jnp.append(True, ordered[1:] != ordered[:-1])
    first = (
        jnp.zeros_like(positions)
        .at[origin]
        .set(origin[jax.lax.cummax(jnp.where(starts, positions, 0))], unique_indices=True)
    )
    return jnp.zeros_like(gradients).at[first].add(gradients), first == positions
