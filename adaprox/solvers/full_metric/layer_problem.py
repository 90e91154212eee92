"""The distance from a matrix, as its inputs measure it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adaprox.core.precision import divide
from adaprox.core.sharding import split_along
from adaprox.solvers.full_metric.linear_algebra import matmul
from adaprox.solvers.full_metric.shrinkage import Moments, shrunk


class LayerProblem(NamedTuple):
    """`Σⱼ importanceⱼ·(wⱼ − targetⱼ)ᵀ gram (wⱼ − targetⱼ)`, over the columns of a matrix.

    The columns lie in blocks, each with a Gram matrix of its own: there are several if they see
    different inputs, as a grouped convolution's do.
    """

    gram: jax.Array  # (blocks, inputs, inputs), positive definite
    target: jax.Array  # (blocks, inputs, outputs of a block)
    importance: jax.Array  # (blocks, 1, outputs of a block)
    output_gram: jax.Array | None = None  # the diagonal blocks of `B`, which only rounding uses

    @staticmethod
    @jax.jit
    def of(w: jax.Array, moments: Moments, importance: jax.Array, ridge: float) -> "LayerProblem":
        """From each block's moments. The target is `w`, moved to make up for the drift."""
        gram, change = jax.vmap(shrunk, (0, None))(moments, ridge)
        unit = jnp.diagonal(gram, axis1=1, axis2=2).mean(1)[:, None, None]
        mass = jnp.diagonal(moments.gram, axis1=2, axis2=3).sum((1, 2))[:, None, None]
        share = divide(mass, mass.mean(), by_zero=1)
        target = split_along(2, w if change is None else w + change)
        return LayerProblem(gram / unit, target, importance * share)

    @property
    def diagonal(self) -> jax.Array:
        return jnp.diagonal(self.gram, axis1=1, axis2=2)[..., None]

    def costs(self, w: jax.Array) -> jax.Array:
        """Of each column."""
        error = w - self.target
        return self.importance * jnp.sum(error * matmul(self.gram, error), 1, keepdims=True)


def in_blocks(matrix: Any, blocks: int) -> Any:
    return matrix.reshape(len(matrix), blocks, -1).swapaxes(0, 1)


def as_matrix(blocks: Any) -> Any:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)
