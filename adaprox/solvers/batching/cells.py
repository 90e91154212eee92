"""A scratch array that leaves are copied into and read from. Its first axis counts quantities."""

import functools

import jax
import jax.numpy as jnp

from adaprox.core.precision import PyTree
from adaprox.solvers.coordinate_group import Leaf

CELLS_AT_ONCE = 3 * 2**19  # in weights: they stay in the cache, and their memory serves the next


def run_time_offsets(offsets: PyTree) -> PyTree:
    """XLA builds a kernel for each constant offset, but one for all that come out of a loop."""
    numbers, structure = jax.tree.flatten(offsets)
    unknown = jax.lax.fori_loop(0, 2, lambda _, x: x[::-1], list(map(jnp.int32, numbers)))
    return jax.tree.unflatten(structure, unknown)


@functools.partial(jax.jit, static_argnums=3)
def write(cells: jax.Array, leaf: Leaf, offset: jax.Array, axis: int = 0) -> jax.Array:
    """`cells`, with the leaf's quantities from `offset` on, along an `axis` of theirs.

    Their last axis must divide the leaf's own. If that is a power of two, and is merged with
    others, XLA does not vectorise the copy, which then takes six times as long.
    """
    # As one array, the quantities come from one kernel, and none is stored before it.
    return jax.lax.dynamic_update_slice_in_dim(
        cells, jnp.stack(leaf), offset, axis + 1, allow_negative_indices=False
    )


def read(array: jax.Array, offset: jax.Array, size: int, axis: int = 0) -> jax.Array:
    return jax.lax.dynamic_slice_in_dim(array, offset, size, axis, allow_negative_indices=False)


def zero_after(array: jax.Array) -> jax.Array:
    """A 0 that waits for `array`. Cells that start from it can reuse the memory of earlier ones."""
    corner = jax.lax.stop_gradient(array.ravel()[:1].sum())
    # The root makes it a kernel of its own, which gives the array's other readers time to finish.
    return jnp.sqrt(0 * jnp.nan_to_num(corner)).astype(jnp.float32)
