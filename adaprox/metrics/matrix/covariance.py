"""AROW's covariance `Σ`, the inverse of a metric, kept in forms that rounding cannot spoil."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from adaprox.core.metric import Diagonal
from adaprox.core.precision import PyTree, inner, real_dtype
from adaprox.metrics.matrix.flattening import cut, uncut
from adaprox.metrics.matrix.outer_products import state_limit
from adaprox.metrics.matrix.spectral import EXACT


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
            others = jnp.maximum(total - (z * (z * variance)).astype(total.dtype), 0)
            ratio = ((others + noise) / (total + noise)).astype(variance.dtype)
            return jnp.where(z == 0, variance, variance * ratio)

        return DiagonalCovariance(jax.tree.map(shrink, self.variances, z))


class FullCovariance(NamedTuple):
    """`Σ = factor factorᵀ`. Subtracting from `Σ` itself soon makes it indefinite in float32."""

    factor: jax.Array

    @classmethod
    def identity(cls, like: PyTree) -> Self:
        size, dtype = optax.tree.size(like), real_dtype(like)
        if (needed := size * size * dtype.itemsize) > (limit := state_limit()):
            raise ValueError(
                f"a covariance of {size:,} × {size:,} needs {needed / 2**30:,.1f} GiB, and the "
                f"limit for this device is {limit / 2**30:,.1f} GiB: use full=False"
            )
        return cls(jnp.eye(max(size, 1), dtype=dtype))  # Orbax cannot save an empty array

    def apply(self, tree: PyTree) -> PyTree:
        if not optax.tree.size(tree):
            return tree
        return uncut(_dot(self.factor, _dot(cut(tree, self.factor[0]), self.factor)), tree)

    def observe(self, z: PyTree, noise: jax.Array) -> "FullCovariance":
        """The factor of `Σ − Σz zᵀΣ/(zᵀΣz + noise)`."""
        if not optax.tree.size(z):
            return self
        whitened = _dot(cut(z, self.factor[0]), self.factor)
        total = inner(whitened, whitened) + noise
        pull = _dot(self.factor, whitened) / (total + jnp.sqrt(total) * jnp.sqrt(noise))
        return FullCovariance(self.factor - jnp.outer(pull, whitened))


def _dot(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.dot(left, right, precision=EXACT)
