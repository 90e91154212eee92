"""Keeps everything that a row owns side by side, so that a step is one gather and one scatter.

With a separate table for each quantity, XLA copies whole tables on every step.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from adaprox.core.precision import PyTree

_ROWS = jax.tree_util.GetAttrKey("rows")


def pack(state: PyTree) -> tuple[jax.Array, PyTree]:
    """A row optimiser's state, as a table with a line for each row, and what all rows share."""
    owned = [leaf for path, leaf in jax.tree.leaves_with_path(state) if _ROWS in path]
    dtype = max((leaf.dtype for leaf in owned), key=lambda dtype: dtype.itemsize)
    columns = [x.astype(dtype).reshape(len(x), math.prod(x.shape[1:])) for x in owned]
    shared = jax.tree.map_with_path(lambda path, leaf: None if _ROWS in path else leaf, state)
    return jnp.concatenate(columns, axis=1), shared


def unpack(table: jax.Array, shared: PyTree, layout: PyTree) -> PyTree:
    """Undo `pack`. `layout` has the shapes and dtypes of such a state, for any number of rows."""
    start = 0

    def restore(path: tuple[Any, ...], like: jax.ShapeDtypeStruct, leaf: Any) -> jax.Array:
        nonlocal start
        if _ROWS not in path:
            return leaf
        width = math.prod(like.shape[1:])
        columns = table[:, start : start + width].reshape(len(table), *like.shape[1:])
        start += width
        return columns if like.dtype == table.dtype else columns.real.astype(like.dtype)

    return jax.tree.map_with_path(restore, layout, shared)
