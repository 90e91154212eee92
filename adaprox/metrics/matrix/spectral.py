"""Metrics that are diagonal in some basis, and the eigendecomposition that finds it."""

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from adaprox.core.metric import Diagonal
from adaprox.core.precision import PyTree, divide, root

# Accelerators multiply in reduced precision by default, which would swamp small eigenvalues.
EXACT = jax.lax.Precision.HIGHEST


class Basis(Protocol):
    """Coordinates that keep lengths and angles."""

    def analyse(self, tree: PyTree) -> PyTree:
        """The coordinates of `tree`."""

    def synthesise(self, coordinates: PyTree, like: PyTree) -> PyTree:
        """The tree that has these coordinates."""

    def rounding(self, coordinates: PyTree) -> PyTree:
        """For each coordinate, whether it is no larger than the rounding error of `analyse`."""


class Spectral(NamedTuple):
    """`H = V diag(eigenvalues) Vᵀ`.

    An eigenvalue below `floor` is too small for the dtype to resolve. Along it, `solve` drops
    what is mere rounding, and divides what is not by `floor`, so nothing is blown up.
    """

    basis: Basis
    eigenvalues: PyTree
    floor: PyTree

    def apply(self, tree: PyTree) -> PyTree:
        scaled = Diagonal(self.eigenvalues).apply(self.basis.analyse(tree))
        return self.basis.synthesise(scaled, tree)

    def solve(self, tree: PyTree) -> PyTree:
        def invert(c: jax.Array, h: jax.Array, floor: jax.Array, noise: jax.Array) -> jax.Array:
            return jnp.where(noise & (h < floor), 0, divide(c, jnp.maximum(h, floor)))

        coordinates = self.basis.analyse(tree)
        noise = self.basis.rounding(coordinates)
        solved = jax.tree.map(invert, coordinates, self.eigenvalues, self.floor, noise)
        return self.basis.synthesise(solved, tree)

    def shift(self, amount: ArrayLike) -> "Spectral":
        shifted = Diagonal(self.eigenvalues).shift(amount).entries
        return Spectral(self.basis, shifted, jax.tree.map(jnp.zeros_like, self.floor))


def resolution(x: jax.Array) -> float:
    """The relative error of a rotation, or of `eigh`, along the last axis of `x`."""
    return 2 * math.sqrt(x.shape[-1] + 4) * float(jnp.finfo(x.dtype).eps)


def smallest_resolved(eigenvalues: jax.Array) -> jax.Array:
    return resolution(eigenvalues) * jnp.max(eigenvalues, axis=-1, keepdims=True)


def root_floor(eigenvalues: jax.Array) -> jax.Array:
    return root(smallest_resolved(eigenvalues))


def without_noise(eigenvalues: jax.Array) -> jax.Array:
    return jnp.where(eigenvalues < smallest_resolved(eigenvalues), 0, eigenvalues)


def decompose(matrices: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Ascending eigenvalues, eigenvectors as rows, and whether each decomposition succeeded."""
    values, vectors = jnp.linalg.eigh(matrices, symmetrize_input=False)
    succeeded = jnp.isfinite(values).all(-1) & jnp.isfinite(vectors).all((-2, -1))
    return values, vectors.mT, succeeded


def grow_unit(unit: jax.Array, largest: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A unit for gradients up to `largest`, and the factor that converts old squares to it.

    Sums of squares are kept in this unit, so that they neither overflow nor vanish. It is a
    power of two, so a change of unit rounds nothing.
    """
    _, exponent = jnp.frexp(jax.lax.stop_gradient(largest))
    grown = jnp.maximum(
        unit, jnp.where(largest > 0, jnp.ldexp(jnp.ones_like(unit), exponent - 1), 0)
    )
    return grown, divide(unit, grown) ** 2


def require_real(params: PyTree) -> None:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError("the full-matrix metrics do not support complex weights")
