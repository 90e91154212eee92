"""Numbers as bytes, down the columns of a matrix."""

import jax
import jax.numpy as jnp
import numpy as np


def bytes_of(x: jax.Array) -> jax.Array:
    """The lowest byte of each number comes first."""
    split = jax.lax.bitcast_convert_type(x, np.uint8).reshape(*x.shape, x.dtype.itemsize)
    return split.swapaxes(1, 2).reshape(-1, x.shape[1])


def fields(x: jax.Array, bits: int, stride: int) -> jax.Array:
    """The low `bits` of each number. Those of a byte are `stride` apart, the first lowest."""
    shifts = np.arange(0, 8, bits, dtype=np.uint8)
    low = x.astype(np.uint8) & np.uint8(2**bits - 1)
    runs = low.reshape(-1, len(shifts), stride, x.shape[1])
    return (runs << shifts[None, :, None, None]).sum(1, dtype=np.uint8).reshape(-1, x.shape[1])


def nibble_pairs(x: jax.Array) -> jax.Array:
    """Two neighbours in a byte, with the first lowest."""
    return fields(jnp.pad(x, [(0, len(x) % 2), (0, 0)]), 4, stride=1)
