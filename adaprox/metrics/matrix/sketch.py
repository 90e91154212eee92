"""A Frequent Directions sketch of the summed outer products, in memory `d·r`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.core.precision import (
    PyTree,
    cast_like,
    divide,
    inner,
    real_dtype,
    root,
    scale,
    summable,
)
from adaprox.core.sharding import REPLICATED, with_out_sharding
from adaprox.metrics.accumulator import Accumulator
from adaprox.metrics.matrix.spectral import (
    EXACT,
    Spectral,
    decompose,
    grow_unit,
    require_real,
    resolution,
    root_floor,
    without_noise,
)


class SketchState(NamedTuple):
    """Squares are in units of `unit²`."""

    directions: PyTree  # each leaf is (*its parameter's shape, r); orthonormal, or 0 if unused
    eigenvalues: jax.Array  # (r,)
    shed: jax.Array
    unit: jax.Array
    failed_decompositions: jax.Array


def _contract(left: PyTree, right: PyTree, like: PyTree) -> jax.Array:
    """`leftᵀ right`, summed over the axes and the leaves of `like`."""

    def product(x: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
        axes = list(range(x.ndim))
        return with_out_sharding(
            REPLICATED, lambda a, b: jnp.tensordot(a, b, (axes, axes), precision=EXACT), a, b
        )

    return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(product, like, left, right))))


def _combine(directions: PyTree, weights: jax.Array) -> PyTree:
    return jax.tree.map(lambda v: jnp.tensordot(v, weights, 1, precision=EXACT), directions)


def _largest(tree: PyTree, dtype: Any) -> jax.Array:
    sizes = [jnp.max(abs(x), initial=0) for x in jax.tree.leaves(tree)]
    return jnp.max(jnp.asarray(sizes, dtype), initial=0)


class SketchBasis(NamedTuple):
    """Coordinates are a pair: those along the directions, and the rest of the tree."""

    directions: PyTree

    def analyse(self, tree: PyTree) -> tuple[jax.Array, PyTree]:
        along, rest = jnp.zeros(1, real_dtype(tree)), optax.tree.cast(tree, real_dtype(tree))
        # Twice, since one pass leaves rounding errors that lie along the directions.
        for _ in range(2):
            found = _contract(self.directions, rest, tree)
            along, rest = along + found, optax.tree.sub(rest, _combine(self.directions, found))
        return along, rest

    def synthesise(self, coordinates: tuple[jax.Array, PyTree], like: PyTree) -> PyTree:
        along, rest = coordinates
        return cast_like(optax.tree.add(_combine(self.directions, along), rest), like)

    def rounding(self, coordinates: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
        along, rest = coordinates
        size = _largest(coordinates, along.dtype)
        relative = jax.tree.map(lambda x: divide(x, size), rest)
        rest_is_noise = jnp.sqrt(inner(relative, relative)) <= 4 * resolution(along)
        noise = abs(along) <= 4 * resolution(along) * size
        return noise, jax.tree.map(lambda _: rest_is_noise, rest)

    def coupling(self, coordinates: PyTree) -> PyTree:
        return optax.tree.zeros_like(coordinates)


@dataclass(frozen=True)
class Sketch(Accumulator[SketchState]):
    delta: ArrayLike
    rank: int
    max_bytes: float

    @property
    def mixes_leaves(self) -> bool:
        return True

    def admit(self, gradients: PyTree) -> PyTree:
        return summable(gradients)

    def init(self, params: PyTree) -> SketchState:
        require_real(params)
        dtype, size = real_dtype(params), optax.tree.size(params)
        rank = max(min(self.rank, size), 1)
        if (needed := size * rank * dtype.itemsize) > self.max_bytes:
            raise ValueError(
                f"a sketch of {size:,} × {rank:,} needs {needed / 2**30:,.1f} GiB of state, "
                f"and the limit for this device is {self.max_bytes / 2**30:,.1f} GiB: "
                "use a smaller sketch_rank"
            )
        return SketchState(
            jax.tree.map(lambda x: jnp.zeros_like(x, dtype)[..., None].repeat(rank, -1), params),
            eigenvalues=jnp.zeros(rank, dtype),
            shed=jnp.zeros((), dtype),
            unit=jnp.zeros((), dtype),
            failed_decompositions=jnp.zeros((), jnp.int32),
        )

    def accumulate(self, state: SketchState, gradients: PyTree, **extra: Any) -> SketchState:
        """Diagonalise the sketch plus `g gᵀ` in their `r + 1` directions, and shed the weakest."""
        if not jax.tree.leaves(gradients):
            return state
        gradients = self.admit(gradients)
        dtype = state.unit.dtype
        unit, conversion = grow_unit(state.unit, _largest(gradients, dtype))
        gradient = scale(divide(1, unit), optax.tree.cast(gradients, dtype))
        basis = SketchBasis(state.directions)
        along, rest = basis.analyse(gradient)
        is_noise = jax.tree.leaves(basis.rounding((along, rest))[1])[0]
        novelty = jnp.where(is_noise, 0, root(inner(rest, rest)))

        overlaps = _contract(state.directions, state.directions, gradient)
        in_use = jnp.append(jnp.diagonal(overlaps) > 0.5, novelty > 0)
        values, mixing, succeeded = _diagonalise(
            jnp.append(state.eigenvalues * conversion, 0), jnp.append(along, novelty), in_use
        )
        # One Newton-Schulz step, so that rounding never wears the directions' orthogonality away.
        polish = 1.5 * jnp.eye(len(along), dtype=dtype) - 0.5 * overlaps
        old_part = jnp.matmul(polish, mixing[1:, :-1].T, precision=EXACT)
        new_part = divide(mixing[1:, -1], novelty)

        # After a failure the directions stay, and the whole gradient is charged to all of them.
        old_part = jnp.where(succeeded, old_part, polish)
        new_part = jnp.where(succeeded, new_part, 0)
        directions = jax.tree.map(
            lambda kept, x: kept + jnp.tensordot(x, new_part, 0, precision=EXACT),
            _combine(state.directions, old_part),
            rest,
        )
        return SketchState(
            directions,
            jnp.where(succeeded, values[1:] - values[0], state.eigenvalues * conversion),
            state.shed * conversion + jnp.where(succeeded, values[0], inner(gradient, gradient)),
            unit,
            state.failed_decompositions + (~succeeded).astype(jnp.int32),
        )

    def metric(self, state: SketchState, like: PyTree) -> Spectral:
        def pair(along: jax.Array, elsewhere: jax.Array) -> tuple[jax.Array, PyTree]:
            return along, jax.tree.map(lambda _: elsewhere, like)

        spectrum = state.eigenvalues + state.shed
        delta, floor = jnp.asarray(self.delta, state.unit.dtype), state.unit * root_floor(spectrum)
        along = delta + state.unit * root(without_noise(spectrum))
        elsewhere = delta + state.unit * root(state.shed)
        return Spectral(
            SketchBasis(state.directions), pair(along, elsewhere), pair(floor, floor[0])
        )


def _diagonalise(
    diagonal: jax.Array, vector: jax.Array, in_use: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Decompose `diag(diagonal) + vector vectorᵀ`, and give unused directions rows of zeros."""
    # A negative eigenvalue keeps them from mixing with real directions whose eigenvalue is 0.
    size = jnp.max(diagonal) + jnp.sum(vector**2)
    marker = -jnp.where(size > 0, size, 1)
    matrix = jnp.diag(jnp.where(in_use, diagonal, marker)) + jnp.outer(vector, vector)
    values, mixing, succeeded = decompose(matrix)
    mixing = jnp.where((values < marker / 2)[:, None], 0, mixing)
    return without_noise(jnp.maximum(values, 0)), mixing, succeeded
