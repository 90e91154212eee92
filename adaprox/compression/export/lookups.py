"""A table's rows as ONNX's `Gather`. jax2onnx misreads those that `vmap` makes of a slice."""

import jax
import jax.numpy as jnp

from adaprox.compression.export.operator import operator
from adaprox.tracing.graph.nodes import Node, Replacement


def lookup(node: Node) -> Replacement | None:
    if node.name != "gather" or node.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP:
        return None
    numbers, sizes = node.params["dimension_numbers"], node.params["slice_sizes"]
    rows, *widths = node.operands[0].shape
    takes_rows = tuple(sizes) == (1, *widths) and numbers.start_index_map[:1] == (0,)
    if not takes_rows or numbers.operand_batching_dims:
        return None
    window = [n for axis, n in enumerate(sizes) if axis not in numbers.collapsed_slice_dims]

    def look_up(table: jax.Array, indices: jax.Array) -> jax.Array:
        ids = jnp.clip(jnp.asarray(indices)[..., 0].astype(int), 0, rows - 1)
        found = operator("Gather", [jnp.asarray(table), ids], (*ids.shape, *widths), node.dtype)
        found = found.reshape(*ids.shape, *window)
        return jnp.moveaxis(found, range(ids.ndim, found.ndim), numbers.offset_dims)

    return Replacement(look_up, node.operands)
