"""AROW's covariance `Σ`, the inverse of a metric, kept in forms that rounding cannot spoil."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from adaprox.metrics.full_matrix import state_limit
from adaprox.metrics.interface import Diagonal
from adaprox.metrics.spectral import EXACT
from adaprox.precision import PyTree, inner, real_dtype


class DiagonalCovariance(NamedTuple):
    variances: PyTree

    @classmethod
    def identity(cls, like: PyTree) -> Self:
        return cls(optax.tree.ones_like(like))

    def apply(self, tree: PyTree) -> PyTree:
        return Diagonal(self.variances).apply(tree)

    def observe(self, z: PyTree, noise: jax.Array) -> "DiagonalCovariance":
        """The diagonal of `Σ − Σz zᵀΣ/(zᵀΣz + noise)`, as a ratio that stays above 0."""
        total = inner(z, self.apply(z))

        def shrink(variance: jax.Array, z: jax.Array) -> jax.Array:
            others = jnp.maximum(total - z * (z * variance), 0)
            shrunk = variance * ((others + noise) / (total + noise)).astype(variance.dtype)
            return jnp.where(z == 0, variance, shrunk)

        return DiagonalCovariance(jax.tree.map(shrink, self.variances, z))


class FullCovariance(NamedTuple):
    """`Σ = factor factorᵀ`. Subtracting from `Σ` itself soon makes it indefinite in float32."""

    factor: jax.Array | None  # None for a tree with no weights

    @classmethod
    def identity(cls, like: PyTree) -> Self:
        size, dtype = optax.tree.size(like), real_dtype(like)
        if (needed := size * size * dtype.itemsize) > (limit := state_limit()):
            raise ValueError(
                f"a covariance of {size:,} × {size:,} needs {needed / 2**30:,.1f} GiB, and the "
                f"limit for this device is {limit / 2**30:,.1f} GiB: use full=False"
            )
        return cls(jnp.eye(size, dtype=dtype) if size else None)

    def apply(self, tree: PyTree) -> PyTree:
        if self.factor is None:
            return tree
        flat, unravel = ravel_pytree(tree)
        return unravel(_dot(self.factor, _dot(flat, self.factor)))

    def observe(self, z: PyTree, noise: jax.Array) -> "FullCovariance":
        """The factor of `Σ − Σz zᵀΣ/(zᵀΣz + noise)`."""
        if self.factor is None:
            return self
        whitened = _dot(ravel_pytree(z)[0], self.factor)
        total = inner(whitened, whitened) + noise
        pull = _dot(self.factor, whitened) / (total + jnp.sqrt(total) * jnp.sqrt(noise))
        return FullCovariance(self.factor - jnp.outer(pull, whitened))


def _dot(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.dot(left, right, precision=EXACT)
