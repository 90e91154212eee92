"""A task's rows: checked once, and then cut into batches."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.errors import InputError
from adaprox.core.precision import PyTree
from adaprox.core.system.device_memory import device_memory

SHARE_OF_DEVICE = 0.25  # rows that would take more of its memory stay on the host


class Split:
    """The training, validation or test rows."""

    def __init__(self, name: str, tree: PyTree) -> None:
        named = {name + jax.tree_util.keystr(p): x for p, x in jax.tree.leaves_with_path(tree)}
        self.arrays = {where: _as_array(where, leaf) for where, leaf in named.items()}
        lengths = {len(array): where for where, array in self.arrays.items()}
        if len(lengths) > 1:
            listed = ", and ".join(f"{where} has {n:,}" for n, where in lengths.items())
            raise InputError(f"the arrays of {name} need one row for each example, but {listed}")
        self.rows = next(iter(lengths), 0)
        if not self.rows:
            raise InputError(f"the task's {name} has no rows")
        self.tree = jax.tree.unflatten(jax.tree.structure(tree), self.arrays.values())
        self._on_devices: dict[Any, PyTree] = {}

    def take(self, rows: slice | np.ndarray) -> PyTree:
        return jax.tree.map(lambda array: array[rows], self.tree)

    def not_finite(self) -> list[str]:
        with np.errstate(all="ignore"):
            return [
                where
                for where, x in self.arrays.items()
                if x.dtype.kind == "f" and x.size and not np.isfinite([x.min(), x.max()]).all()
            ]

    def for_device(self, batches: np.ndarray) -> tuple[PyTree, np.ndarray]:
        """A table for this thread's device, and where these rows stand in it."""
        if sum(x.nbytes for x in self.arrays.values()) > SHARE_OF_DEVICE * device_memory():
            places = np.arange(batches.size, dtype=np.int32).reshape(batches.shape)
            return self.take(batches.ravel()), places
        device = jax.default_device.value
        if device not in self._on_devices:
            self._on_devices[device] = jax.device_put(self.tree)
        return self._on_devices[device], batches

    def batches(self, size: int, seed: int | None, passes: int) -> Iterator[np.ndarray]:
        """Each step's row numbers. A pass fills its last batch with its first rows."""
        rng, shape = np.random.default_rng(seed), (math.ceil(self.rows / size), size)
        orders = (
            np.arange(self.rows) if seed is None else rng.permutation(self.rows)
            for _ in range(passes)
        )
        return itertools.chain.from_iterable(np.resize(order, shape) for order in orders)


def _as_array(where: str, leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    if not array.ndim:
        raise InputError(
            f"{where} is of type {type(leaf).__name__}, and not a dense array with a row for each "
            "example"
        )
    if not (array.dtype == bool or jnp.issubdtype(array.dtype, jnp.number)):
        raise InputError(f"{where} holds {array.dtype} values, and a batch holds only numbers")
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if narrow != array.dtype and narrow.kind in "iu" and array.size:
        limits = np.iinfo(narrow)
        if not limits.min <= array.min() <= array.max() <= limits.max:
            raise InputError(f"{where} holds integers beyond {narrow}, which need jax_enable_x64")
    return array
