"""Any JAX array in a form that an `.npz` file holds: it knows no random keys, and no bfloat16."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import PyTree


def is_key(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | jax.ShapeDtypeStruct)
    return is_array and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def to_stored(leaf: Any) -> np.ndarray:
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array.view(f"u{array.itemsize}") if array.dtype.kind == "V" else array


def from_stored(array: np.ndarray, like: Any) -> Any:
    if is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(like))
    return array.view(like.dtype) if like.dtype.kind == "V" else array


def tree_to_stored(tree: PyTree) -> list[np.ndarray]:
    return list(map(to_stored, jax.tree.leaves(tree)))


def tree_from_stored(arrays: list[np.ndarray], like: PyTree) -> PyTree | None:
    """None if the arrays are those of another tree."""
    leaves, structure = jax.tree.flatten(like)
    if [x.shape for x in arrays] != [to_stored(x).shape for x in leaves]:
        return None
    return jax.tree.unflatten(structure, map(from_stored, arrays, leaves))
