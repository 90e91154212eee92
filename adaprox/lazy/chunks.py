"""A large batch of rows, taken a few at a time so that their lines stay in a CPU's cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adaprox.core.precision import PyTree
from adaprox.lazy.repeated_indices import first_positions

CHUNK_WEIGHTS = 2**15
MOST_TAKEN_WHOLE = 4  # chunks; for so few, the loops cost more than they save


def chunk_rows(row_size: int) -> int:
    return max(CHUNK_WEIGHTS // max(row_size, 1), 1)


def is_large(rows: int, row_size: int) -> bool:
    return rows > MOST_TAKEN_WHOLE * chunk_rows(row_size)


def read_in_chunks(
    read: Callable[[jax.Array], jax.Array], indices: jax.Array, row_size: int
) -> jax.Array:
    size = chunk_rows(row_size)
    rows = jax.lax.map(read, jnp.pad(indices, (0, -len(indices) % size)).reshape(-1, size))
    return rows.reshape(-1, *rows.shape[2:])[: len(indices)]


def merge_in_chunks(
    indices: jax.Array, gradients: jax.Array, valid: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """As `merge_repeats`, but the later positions of an index keep their gradients."""
    count, size, first = len(indices), chunk_rows(gradients[0].size), first_positions(indices)
    is_first = first == jnp.arange(count, dtype=first.dtype)

    # In place: a second array of this size would cost more in page faults than the step does.
    def merge(totals: jax.Array, positions: jax.Array) -> jax.Array:
        targets = first.at[positions].get(mode="fill", fill_value=count)
        return totals.at[targets].add(totals.at[positions].get(mode="clip"), mode="drop")

    return _over_chunks(merge, gradients, valid & ~is_first, size), is_first


def in_chunks(
    step: Callable[[jax.Array, jax.Array, jax.Array], tuple[jax.Array, PyTree]],
    table: jax.Array,
    shared: PyTree,
    indices: jax.Array,
    valid: jax.Array,
    gradients: jax.Array,
) -> tuple[jax.Array, PyTree]:
    """`step(table, indices, gradients)` on the valid indices, which must be distinct."""

    def advance(carry: Any, positions: jax.Array) -> Any:
        rows = indices.at[positions].get(mode="fill", fill_value=len(table))
        return step(carry[0], rows, gradients.at[positions].get(mode="fill", fill_value=0))

    return _over_chunks(advance, (table, shared), valid, chunk_rows(gradients[0].size))


def _over_chunks(
    function: Callable[[Any, jax.Array], Any], carry: Any, is_chosen: jax.Array, size: int
) -> Any:
    """Runs at least once, on the chosen positions, padded with the one past the end."""
    count, ranks = len(is_chosen), jnp.cumsum(is_chosen, dtype=jnp.int32)
    room = count + -count % size
    chosen = jnp.full(room, count, jnp.int32).at[jnp.where(is_chosen, ranks - 1, room)]
    positions = chosen.set(jnp.arange(count, dtype=jnp.int32), mode="drop").reshape(-1, size)
    chunks = jnp.maximum(-(-ranks[-1] // size), 1)
    return jax.lax.fori_loop(0, chunks, lambda i, carry: function(carry, positions[i]), carry)
