"""Products and factors, at full precision on any device."""

import functools

import jax
import jax.numpy as jnp

# An accelerator's default precision would be too coarse for a Cholesky factor.
matmul = functools.partial(jnp.matmul, precision="highest")


def cholesky(gram: jax.Array) -> jax.Array:
    return jax.lax.linalg.cholesky(gram, symmetrize_input=False)


def lower_factor(gram: jax.Array, order: jax.Array) -> jax.Array:
    """The lower triangle `L` for which `LᵀL` is the Gram matrix in this order."""
    return cholesky(gram[order[::-1]][:, order[::-1]])[::-1, ::-1].T


def solve(factor: jax.Array, right: jax.Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve((factor, True), right)
