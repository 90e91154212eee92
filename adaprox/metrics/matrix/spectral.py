"""Metrics that are diagonal in some basis, and the eigendecomposition that finds it."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.core.metric import Diagonal
from adaprox.core.precision import PyTree, divide, root
from adaprox.core.trained_leaves import merge, restricted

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

    def coupling(self, coordinates: PyTree) -> PyTree:
        """Zeros, whose derivative is that of `H`'s entries between tied eigenvalues, times these.

        No turn of the eigenvectors can stand for that part of a change in `H`.
        """


class SubtreeBasis(NamedTuple):
    """A basis of a whole tree, for trees that lack some of its leaves."""

    whole: Basis
    zeros: PyTree

    def analyse(self, tree: PyTree) -> PyTree:
        return self.whole.analyse(merge(tree, self.zeros))

    def synthesise(self, coordinates: PyTree, like: PyTree) -> PyTree:
        return restricted(self.whole.synthesise(coordinates, self.zeros), like)

    def rounding(self, coordinates: PyTree) -> PyTree:
        return self.whole.rounding(coordinates)

    def coupling(self, coordinates: PyTree) -> PyTree:
        return self.whole.coupling(coordinates)


class Spectral(NamedTuple):
    """`H = V diag(eigenvalues) Vᵀ`.

    An eigenvalue below `floor` is too small for the dtype to resolve. Along it, `solve` drops
    what is mere rounding, and divides what is not by `floor`, so nothing is blown up.
    """

    basis: Basis
    eigenvalues: PyTree
    floor: PyTree

    def apply(self, tree: PyTree) -> PyTree:
        coordinates = self.basis.analyse(tree)
        scaled = Diagonal(self.eigenvalues).apply(coordinates)
        return self.basis.synthesise(optax.tree.add(scaled, self.basis.coupling(coordinates)), tree)

    def solve(self, tree: PyTree) -> PyTree:
        def invert(c: jax.Array, h: jax.Array, floor: jax.Array, noise: jax.Array) -> jax.Array:
            return jnp.where(noise & (h < floor), 0, divide(c, jnp.maximum(h, floor)))

        coordinates = self.basis.analyse(tree)
        noise = self.basis.rounding(coordinates)
        solved = jax.tree.map(invert, coordinates, self.eigenvalues, self.floor, noise)
        return self.basis.synthesise(optax.tree.sub(solved, self.leak(solved)), tree)

    def leak(self, coordinates: PyTree) -> PyTree:
        """`H⁻¹` times the basis's `coupling`."""
        resolved = jax.tree.map(jnp.maximum, self.eigenvalues, self.floor)
        return Diagonal(resolved).solve(self.basis.coupling(coordinates))

    def within(self, zeros: PyTree) -> "Spectral":
        return self._replace(basis=SubtreeBasis(self.basis, zeros))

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


def are_tied(values: jax.Array) -> jax.Array:
    """For each pair of eigenvalues, whether they are too close to divide by their gap."""
    ours, theirs = abs(values[..., :, None]), abs(values[..., None, :])
    near = math.sqrt(jnp.finfo(values.dtype).eps) * jnp.maximum(ours, theirs)
    gaps = abs(values[..., :, None] - values[..., None, :])
    return gaps <= near + 2 * smallest_resolved(abs(values))[..., None]


def in_basis(rows: jax.Array, matrices: jax.Array) -> jax.Array:
    return jnp.einsum("...ia,...ab,...jb->...ij", rows, matrices, rows, precision=EXACT)


@jax.custom_jvp
def _eigh(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eigh(matrices, symmetrize_input=False)
    return values, vectors


@_eigh.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Any, Any]:
    """The eigenvectors of tied eigenvalues do not turn into each other: see `Basis.coupling`."""
    values, vectors = _eigh(*primals)
    change = in_basis(vectors.mT, *tangents)
    gaps = jnp.where(are_tied(values), 0, values[..., None, :] - values[..., :, None])
    turn = jnp.matmul(vectors, change * divide(1, gaps), precision=EXACT)
    return (values, vectors), (jnp.diagonal(change, axis1=-2, axis2=-1), turn)


def decompose(matrices: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Ascending eigenvalues, eigenvectors as rows, and whether each decomposition succeeded."""
    values, vectors = _eigh(matrices)
    succeeded = jnp.isfinite(values).all(-1) & jnp.isfinite(vectors).all((-2, -1))
    return values, vectors.mT, succeeded


@jax.custom_batching.custom_vmap
def any_under_vmap(flag: jax.Array) -> jax.Array:
    """`flag`, never batched: a batched predicate would make `cond` run both its branches."""
    return flag


@any_under_vmap.def_vmap
def _(size: int, batched: list[bool], flag: jax.Array) -> tuple[jax.Array, bool]:
    return any_under_vmap(jnp.any(flag)), False


def grow_unit(unit: jax.Array, largest: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A unit for gradients up to `largest`, and the factor that converts old squares to it.

    Sums of squares are kept in this unit, so that they neither overflow nor vanish. It is a
    power of two, so a change of unit rounds nothing.
    """
    # By its bits: on a sharded array, `frexp` and `ldexp` can cost an all-gather.
    form, largest = jnp.finfo(largest.dtype), jax.lax.stop_gradient(largest)
    bits = jax.lax.bitcast_convert_type(largest, f"int{form.bits}") >> form.nmant << form.nmant
    power = jax.lax.bitcast_convert_type(bits, largest.dtype)
    grown = jnp.maximum(unit, jnp.where(jnp.isfinite(largest), power, 0).astype(unit.dtype))
    return grown, divide(unit, grown) ** 2


def require_real(params: PyTree) -> None:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError("the full-matrix metrics do not support complex weights")
