"""The root of the summed outer products, over the whole tree or within blocks of each leaf."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from adaprox.core.precision import PyTree, divide, real_dtype, root, summable
from adaprox.metrics.accumulator import Accumulator
from adaprox.metrics.matrix.flattening import cut, uncut, zero_blocks
from adaprox.metrics.matrix.spectral import (
    EXACT,
    Spectral,
    any_under_vmap,
    are_tied,
    decompose,
    grow_unit,
    in_basis,
    require_real,
    resolution,
    root_floor,
    without_noise,
)


class Blocks(NamedTuple):
    """`n` blocks of `b` coordinates each. Squares are in units of `unit²`."""

    outer_products: jax.Array  # (n, b, b)
    eigenvectors: jax.Array  # (n, b, b), as rows, from the last refresh
    eigenvalues: jax.Array  # (n, b), from the last refresh
    drift: jax.Array  # (n, b), what has come along each eigenvector since
    unit: jax.Array  # (n, 1)


class BlocksState(NamedTuple):
    until_refresh: jax.Array
    failed_decompositions: jax.Array
    blocks: Blocks  # each field is one array for the whole tree, or a tree with one for each leaf


def _joined(parts: list[Blocks], like: PyTree) -> Blocks:
    """Blocks of trees, not a tree of blocks: NNX and `tree_map_params` need arrays as leaves."""
    fields = ([getattr(part, name) for part in parts] for name in Blocks._fields)
    return Blocks(*(jax.tree.unflatten(jax.tree.structure(like), field) for field in fields))


def _parts(blocks: Blocks) -> list[Blocks]:
    return list(map(Blocks, *map(jax.tree.leaves, blocks)))


def _rotate(eigenvectors: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.einsum("nij,nj->ni", eigenvectors, x, precision=EXACT)


class BlockBasis(NamedTuple):
    eigenvectors: PyTree  # a prefix of the parameters: each array covers the leaves below it
    blocks: Blocks

    def analyse(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda v, x: _rotate(v, cut(x, v[..., 0])), self.eigenvectors, tree)

    def synthesise(self, coordinates: PyTree, like: PyTree) -> PyTree:
        def rotate_back(v: jax.Array, c: jax.Array, leaves: PyTree) -> PyTree:
            return uncut(jnp.einsum("nij,ni->nj", v, c, precision=EXACT), leaves)

        return jax.tree.map(rotate_back, self.eigenvectors, coordinates, like)

    def rounding(self, coordinates: PyTree) -> PyTree:
        def is_noise(c: jax.Array) -> jax.Array:
            return abs(c) <= 4 * resolution(c) * jnp.max(abs(c), axis=-1, keepdims=True)

        return jax.tree.map(is_noise, coordinates)

    def coupling(self, coordinates: PyTree) -> PyTree:
        return jax.tree.map(
            lambda c, *fields: _coupling(c, Blocks(*fields)), coordinates, *self.blocks
        )


@jax.custom_jvp
def _coupling(coordinates: jax.Array, blocks: Blocks) -> jax.Array:
    return jnp.zeros_like(coordinates)


@_coupling.defjvp
def _(primals: tuple[jax.Array, Blocks], tangents: tuple[jax.Array, Blocks]) -> tuple[Any, Any]:
    (coordinates, blocks), (_, moved) = primals, tangents
    roots, size = root(blocks.eigenvalues), coordinates.shape[-1]
    is_fresh = jnp.all(blocks.drift == 0, axis=-1)[:, None, None]
    counts = are_tied(blocks.eigenvalues) & ~jnp.eye(size, dtype=bool)[None] & is_fresh
    # The divided difference of the square root.
    slopes = divide(blocks.unit[..., None], jnp.where(counts, roots[..., None] + roots[:, None], 0))
    change = slopes * in_basis(blocks.eigenvectors, moved.outer_products)
    return jnp.zeros_like(coordinates), _rotate(change, coordinates)


@dataclass(frozen=True)
class OuterProducts(Accumulator[BlocksState]):
    delta: ArrayLike
    block_size: int | None
    refresh_every: ArrayLike
    max_bytes: float

    @property
    def mixes_leaves(self) -> bool:
        return self.block_size is None

    def admit(self, gradients: PyTree) -> PyTree:
        return summable(gradients)

    def layout(self, size: int) -> tuple[int, int]:
        """The number and the size of the blocks that cover `size` coordinates."""
        width = max(min(self.block_size or size, size), 1)
        return max(math.ceil(size / width), 1), width

    def init(self, params: PyTree) -> BlocksState:
        def empty(leaves: PyTree) -> Blocks:
            dtype = real_dtype(leaves)
            n, b = self.layout(optax.tree.size(leaves))
            zeros = zero_blocks(leaves, n, b)
            square = zeros[..., None] * zeros[:, None]
            identity = square + jnp.eye(b, dtype=dtype)[None]
            return Blocks(square, identity, zeros, jnp.copy(zeros), jnp.copy(zeros[:, :1]))

        require_real(params)
        whole = self.block_size is None
        self._require_room([params] if whole else jax.tree.leaves(params))
        blocks = empty(params) if whole else _joined([*map(empty, jax.tree.leaves(params))], params)
        return BlocksState(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32), blocks)

    def _require_room(self, parts: list[PyTree]) -> None:
        layouts = [(*self.layout(optax.tree.size(part)), real_dtype(part)) for part in parts]
        needed = sum(2 * n * b * b * np.dtype(dtype).itemsize for n, b, dtype in layouts)
        if needed > self.max_bytes:
            width = max(b for _, b, _ in layouts)
            raise ValueError(
                f"matrices of {width:,} × {width:,} need {needed / 2**30:,.1f} GiB of state, and "
                f"the limit for this device is {self.max_bytes / 2**30:,.1f} GiB: "
                "use a smaller block_size, or sketch_rank"
            )

    def accumulate(self, state: BlocksState, gradients: PyTree, **extra: Any) -> BlocksState:
        gradients = self.admit(gradients)
        covered = [gradients] if self.block_size is None else jax.tree.leaves(gradients)
        parts = [_absorb(*pair) for pair in zip(_parts(state.blocks), covered, strict=True)]
        due = state.until_refresh <= 0

        def refresh(parts: list[Blocks]) -> tuple[list[Blocks], jax.Array]:
            refreshed, failures = [], jnp.int32(0)
            for part in parts:
                part, failures = _refresh(part, due, failures)
                refreshed.append(part)
            return refreshed, failures

        if isinstance(self.refresh_every, int) and self.refresh_every == 1:
            parts, failures = refresh(parts)
        else:
            parts, failures = jax.lax.cond(
                any_under_vmap(due), refresh, lambda parts: (parts, jnp.int32(0)), parts
            )
        wait = jnp.where(due, jnp.asarray(self.refresh_every, jnp.int32), state.until_refresh) - 1
        blocks = _joined(parts, state.blocks.unit)
        return BlocksState(wait, state.failed_decompositions + failures, blocks)

    def metric(self, state: BlocksState, like: PyTree) -> Spectral:
        def each(function: Any) -> PyTree:
            return jax.tree.map(lambda *fields: function(Blocks(*fields)), *state.blocks)

        return Spectral(
            BlockBasis(state.blocks.eigenvectors, state.blocks),
            each(lambda b: jnp.asarray(self.delta, b.unit.dtype) + b.unit * root(_spectrum(b))),
            each(lambda b: b.unit * root_floor(_spectrum(b))),
        )


def _spectrum(blocks: Blocks) -> jax.Array:
    return without_noise(blocks.eigenvalues + blocks.drift)


def _absorb(blocks: Blocks, gradients: PyTree) -> Blocks:
    """Add a gradient to the sums, and to the eigenvalues of the basis at hand.

    Between refreshes this is diagonal AdaGrad in that basis, so a gradient in a new direction
    pays for its own step. The null space has no preferred basis, and is charged as one.
    """
    gradient = cut(gradients, blocks.eigenvalues)
    unit, conversion = grow_unit(blocks.unit, jnp.max(abs(gradient), axis=-1, keepdims=True))
    gradient = divide(gradient, unit)
    squares = _rotate(blocks.eigenvectors, gradient) ** 2
    null = blocks.eigenvalues == 0
    squares = jnp.where(null, jnp.sum(squares, axis=-1, keepdims=True, where=null), squares)
    return Blocks(
        blocks.outer_products * conversion[..., None] + gradient[..., None] * gradient[:, None],
        blocks.eigenvectors,
        blocks.eigenvalues * conversion,
        blocks.drift * conversion + squares,
        unit,
    )


def _refresh(blocks: Blocks, due: jax.Array, failures: jax.Array) -> tuple[Blocks, jax.Array]:
    # Reading the last leaf's count makes the leaves take turns. On a CPU, a batched eigh holds a
    # thread of XLA's pool while it waits for the others, so several at once can wait for ever.
    values, vectors, succeeded = decompose(jnp.where(failures < 0, 0, blocks.outer_products))
    accept = (due & succeeded)[:, None]
    refreshed = blocks._replace(
        eigenvectors=jnp.where(accept[..., None], vectors, blocks.eigenvectors),
        eigenvalues=jnp.where(accept, without_noise(values), blocks.eigenvalues),
        drift=jnp.where(accept, 0, blocks.drift),
    )
    return refreshed, failures + jnp.sum(due & ~succeeded, dtype=jnp.int32)
