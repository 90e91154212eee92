"""Collects the codes and the scales of each kernel's matrices."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import working_dtype
from adaprox.formats.format import Scales
from adaprox.formats.groups import Groups
from adaprox.formats.quantized_array import QuantizedArray, decode, with_scales
from adaprox.geometry.sets.quantized import Quantized
from adaprox.solvers.full_metric.layer_problem import as_matrix
from adaprox.tracing.kernels.matrices import Matrix


class EncodedKernels:
    def __init__(self) -> None:
        self._leaves: dict[str, QuantizedArray] = {}

    def add(
        self, matrix: Matrix, grid: Quantized, blocks: jax.Array, scales: Scales, dtype: np.dtype
    ) -> None:
        """`blocks` lie exactly on the levels, as they have not been cast to `dtype` yet."""
        kernel, format = matrix.kernel, grid.format.for_dtype(dtype)
        size = int(grid.group_size or kernel.sides[0])
        own = with_scales(blocks, scales, format, Groups(blocks.shape, (1,), size), dtype)
        if kernel.name not in self._leaves:
            groups = Groups(kernel.leaf.shape, kernel.leaf.ordered_inputs, size)
            like = groups.scales_like(format, jax.ShapeDtypeStruct(groups.shape, blocks.dtype))
            arrays = jnp.zeros(groups.shape, own.codes.dtype), jax.tree.map(jnp.zeros_like, like)
            self._leaves[kernel.name] = QuantizedArray(*arrays, format, groups, dtype)

        def put(whole: jax.Array, part: jax.Array) -> jax.Array:
            shaped = replace(kernel, leaf=replace(kernel.leaf, shape=whole.shape))
            return replace(matrix, kernel=shaped).put_into(whole, as_matrix(part))

        wholes, structure = jax.tree.flatten(self._leaves[kernel.name])
        filled = map(put, wholes, jax.tree.leaves(own))
        self._leaves[kernel.name] = jax.tree.unflatten(structure, filled)

    def leaf(self, name: str, final: Any) -> Any:
        """`top_units` may have zeroed some of its outputs since its own step."""
        if (found := self._leaves.get(name)) is None:
            return final
        is_dropped = (final == 0) & (decode(found) != 0)
        if not is_dropped.any():
            return found
        zeros = jnp.zeros(found.shape, working_dtype(final))
        of_zero = with_scales(zeros, found.scales, found.format, found.groups, found.dtype).codes
        return replace(found, codes=jnp.where(is_dropped, of_zero, found.codes))
