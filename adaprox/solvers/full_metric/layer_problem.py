"""The distance from a matrix, as its inputs measure it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adaprox.core.precision import divide

DAMPING = 0.01  # a share of the Gram matrix's mean diagonal
DRIFT_DAMPING = 0.05  # a share of each entry of that diagonal, as the drift is a noisy regression

# An accelerator's default precision would be too coarse for a Cholesky factor.
matmul = functools.partial(jnp.matmul, precision="highest")


class LayerProblem(NamedTuple):
    """`Σⱼ importanceⱼ·(wⱼ − targetⱼ)ᵀ gram (wⱼ − targetⱼ)`, over the columns of a matrix.

    The columns lie in blocks, each with a Gram matrix of its own: there are several if they see
    different inputs, as a grouped convolution's do.
    """

    gram: jax.Array  # (blocks, inputs, inputs), positive definite
    target: jax.Array  # (blocks, inputs, outputs of a block)
    importance: jax.Array  # (blocks, 1, outputs of a block)

    @staticmethod
    @jax.jit
    def of(
        w: jax.Array, gram: jax.Array, drift: jax.Array | None, importance: jax.Array
    ) -> "LayerProblem":
        """For inputs `X` with `gram = XᵀX`, and wanted outputs `X·w + D` with `drift = XᵀD`.

        Damping draws the answer towards `w`. With no rows at all, the metric is Euclidean.
        """
        mean = jnp.diagonal(gram, axis1=1, axis2=2).mean(1)[:, None, None]
        unit, identity = jnp.where(mean > 0, mean, 1), jnp.eye(gram.shape[1], dtype=gram.dtype)
        gram, target = gram / unit + DAMPING * identity, w
        if drift is not None:
            target += solve(cholesky(gram * (1 + DRIFT_DAMPING * identity)), drift / unit)
        return LayerProblem(gram, target, importance * divide(mean, mean.mean(), by_zero=1))

    @property
    def diagonal(self) -> jax.Array:
        return jnp.diagonal(self.gram, axis1=1, axis2=2)[..., None]

    def costs(self, w: jax.Array) -> jax.Array:
        """Of each column."""
        error = w - self.target
        return self.importance * jnp.sum(error * matmul(self.gram, error), 1, keepdims=True)


def in_blocks(matrix: jax.Array, blocks: int) -> jax.Array:
    return matrix.reshape(len(matrix), blocks, -1).swapaxes(0, 1)


def as_matrix(blocks: jax.Array) -> jax.Array:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)


def cholesky(gram: jax.Array) -> jax.Array:
    return jax.lax.linalg.cholesky(gram, symmetrize_input=False)


def solve(factor: jax.Array, right: jax.Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve((factor, True), right)
