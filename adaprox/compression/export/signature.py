"""The names and the free axes of an exported model's inputs and outputs."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import SequenceKey

from adaprox.core.masks import leaf_name
from adaprox.core.precision import PyTree
from adaprox.tracing.traced_model import Skeleton, arrays_of, is_array, only_arrays


def names_of(tree: PyTree, prefix: str) -> list[str]:
    """A leaf goes by its path from its first key or field on, or else by its number."""
    names = []
    for path in (path for path, x in jax.tree.leaves_with_path(tree) if is_array(x)):
        keyed = next((i for i, key in enumerate(path) if not isinstance(key, SequenceKey)), None)
        names.append(f"{prefix}_{len(names)}" if keyed is None else leaf_name(path[keyed:]))
    return names if len(set(names)) == len(names) else [f"{prefix}_{i}" for i in range(len(names))]


def with_free_axes(inputs: tuple[Any, ...], shapes: Any) -> tuple[Any, ...]:
    """Their shapes. By default the first axis is free, in all that are as long as the first."""
    arrays = only_arrays(inputs)
    if shapes is None:
        batch = next((x.shape[:1] for x in arrays_of(inputs) if x.shape), None)
        shapes = jax.tree.map(lambda x: "batch, ..." if x.shape[:1] == batch else None, arrays)
    elif isinstance(shapes, list):
        shapes = tuple(shapes)
    specs = jax.tree.leaves(jax.export.symbolic_args_specs(arrays, shapes))
    canonical = (
        jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in specs
    )
    return Skeleton.of(inputs).filled(canonical)


def with_other_batch(arrays: Sequence[np.ndarray], specs: Sequence[Any]) -> list[np.ndarray]:
    """With fewer places along the first free axis, or with two where there was one."""
    lengths = [n for spec in specs for n in spec.shape if jax.export.is_symbolic_dim(n)]
    batch = str(lengths[0]) if lengths else ""
    if not batch.isidentifier() or any(batch in str(n) != batch for n in lengths):
        return list(arrays)

    def resized(x: np.ndarray, spec: Any) -> np.ndarray:
        for axis in (axis for axis, n in enumerate(spec.shape) if str(n) == batch):
            x = x.take(range(x.shape[axis] // 2 or 2), axis, mode="wrap")
        return x

    return list(map(resized, arrays, specs))
