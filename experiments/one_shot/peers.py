"""SparseGPT (Frantar and Alistarh, 2023) and GPTQ (Frantar and others, 2023), from their papers.

A matrix has a row for each input. Both methods settle one row at a time, and move the later rows to
make up for its error.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

DAMPING, BLOCK = 0.01, 128

Choice = Callable[[jax.Array, jax.Array, jax.Array, Any], tuple[jax.Array, Any]]
"""From a row's number in its block, the block, its pivots and a note: the new row, and a note."""


def inverse_factor(gram: jax.Array) -> jax.Array:
    """The upper Cholesky factor of the damped Hessian's inverse."""
    identity = jnp.eye(len(gram))
    damped = gram + DAMPING * jnp.diagonal(gram).mean() * identity
    upper = jnp.linalg.cholesky(damped[::-1, ::-1])[::-1, ::-1]
    return jax.scipy.linalg.solve_triangular(upper, identity)


def row_by_row(w: jax.Array, factor: jax.Array, note_of: Any, choose: Choice) -> jax.Array:
    """The rows after a block are moved once for the whole block."""
    length = next(n for n in range(BLOCK, 0, -1) if len(w) % n == 0)

    def in_block(number: jax.Array, w: jax.Array) -> jax.Array:
        start = number * length
        block, own = (jax.lax.dynamic_slice_in_dim(x, start, length) for x in (w, factor))
        within = jax.lax.dynamic_slice_in_dim(own, start, length, axis=1)
        pivots = jnp.diagonal(within)[:, None]

        def in_row(carry: Any, i: jax.Array) -> Any:
            block, note = carry
            row, note = choose(i, block, pivots, note)
            error = (block[i] - row) / pivots[i]
            return (block - within[i][:, None] * error, note), (row, error)

        _, (rows, errors) = jax.lax.scan(
            in_row, (block, note_of(block, pivots)), jnp.arange(length)
        )
        return jax.lax.dynamic_update_slice_in_dim(w - own.T @ errors, rows, start, 0)

    return jax.lax.fori_loop(0, len(w) // length, in_block, w)


@functools.partial(jax.jit, static_argnums=2)
def sparse_gpt(w: jax.Array, gram: jax.Array, share: float) -> jax.Array:
    """Each block keeps this share of its weights."""

    def kept_in(block: jax.Array, pivots: jax.Array) -> jax.Array:
        scores = abs(block / pivots)
        # The bits of positive floats are in their order, and XLA sorts integers faster.
        keys = jax.lax.bitcast_convert_type(scores, jnp.int32)
        return keys >= jnp.sort(keys.ravel())[-round(share * block.size)]

    return row_by_row(
        w, inverse_factor(gram), kept_in, lambda i, block, _, kept: (block[i] * kept[i], kept)
    )


@jax.jit
def sparse_gpt_2_of_4(w: jax.Array, gram: jax.Array) -> jax.Array:
    def choose(i: jax.Array, block: jax.Array, pivots: jax.Array, kept: jax.Array) -> Any:
        def best_two() -> jax.Array:
            a, b = (jax.lax.dynamic_slice_in_dim(x, i, 4) for x in (block, pivots))
            scores, earlier = abs(a / b), jnp.tri(4, k=-1, dtype=bool)[..., None]
            ahead = jnp.where(earlier, scores >= scores[:, None], scores > scores[:, None])
            return ahead.sum(1) < 2

        kept = jax.lax.cond(i % 4 == 0, best_two, lambda: kept)
        return block[i] * kept[i % 4], kept

    return row_by_row(w, inverse_factor(gram), lambda block, _: block[:4] != 0, choose)


def rounding_for(w: jax.Array, bits: int) -> Callable[[jax.Array], jax.Array]:
    """To a grid for each output that spans its weights."""
    low, high, top = jnp.minimum(w.min(0), 0), jnp.maximum(w.max(0), 0), 2**bits - 1
    scale = jnp.where(high > low, high - low, 1) / top
    zero = jnp.round(-low / scale)
    return lambda x: scale * (jnp.clip(jnp.round(x / scale) + zero, 0, top) - zero)


@functools.partial(jax.jit, static_argnums=2)
def gptq(w: jax.Array, gram: jax.Array, bits: int) -> jax.Array:
    """With the inputs in the order of their activations."""
    order, nearest = jnp.argsort(-jnp.diagonal(gram)), rounding_for(w, bits)
    factor = inverse_factor(gram[order][:, order])
    found = row_by_row(w[order], factor, lambda *_: None, lambda i, x, *_: (nearest(x[i]), None))
    return found[jnp.argsort(order)]
