"""A tree's coordinates as the vector, or the rows of blocks, that matrices act on."""

import functools
import math

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from adaprox.core.precision import PyTree, real_dtype
from adaprox.core.sharding import spec_of, with_out_sharding


def cut(tree: PyTree, like: jax.Array) -> jax.Array:
    """The coordinates of `tree`, padded with zeros to the shape of `like`."""
    return with_out_sharding(spec_of(like), _join, tree, like)


def uncut(coordinates: jax.Array, like: PyTree) -> PyTree:
    start, pieces = 0, []
    for x in jax.tree.leaves(like):
        pieces.append(
            with_out_sharding(spec_of(x), functools.partial(_piece, start), coordinates, x)
        )
        start += x.size
    return jax.tree.unflatten(jax.tree.structure(like), pieces)


def zero_blocks(tree: PyTree, count: int, size: int) -> jax.Array:
    """Blocks for `tree`, dealt to the devices that share it if they divide among them."""
    blocks = jnp.zeros((count, size), real_dtype(tree))
    axes: tuple[str, ...] = ()
    if (x := next(iter(jax.tree.leaves(tree)), None)) is not None:
        used = tuple(jax.tree.leaves(tuple(spec_of(x))))
        if count % math.prod(jax.typeof(x).sharding.mesh.shape[axis] for axis in used) == 0:
            axes = used
    return jnp.zeros_like(with_out_sharding(PartitionSpec(axes or None), _join, tree, blocks))


def _join(tree: PyTree, like: jax.Array) -> jax.Array:
    flat = [x.ravel().astype(like.dtype) for x in jax.tree.leaves(tree)]
    if padding := like.size - sum(x.size for x in flat):
        flat.append(jnp.zeros(padding, like.dtype))
    return jnp.concatenate(flat).reshape(like.shape)


def _piece(start: int, coordinates: jax.Array, like: jax.Array) -> jax.Array:
    return coordinates.ravel()[start : start + like.size].reshape(like.shape).astype(like.dtype)
