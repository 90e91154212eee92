"""The names and the dtypes of an exported model's inputs and outputs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import onnx_ir as ir
from jax.tree_util import SequenceKey

from adaprox.core.masks import leaf_name
from adaprox.core.precision import PyTree
from adaprox.tracing.traced_model import arrays_of, is_array


def give_signature(model: Any, inputs: PyTree, result: PyTree) -> None:
    """An input has the dtype that it was given in, though JAX narrows one of 64 bits."""
    graph, names = model.graph, _names_of(inputs, "input")
    for i, (x, given) in enumerate(
        zip(list(graph.outputs), _names_of(result, "output"), strict=True)
    ):
        graph.outputs[i] = ir.val(f"{given}_out" if given in names else given, x.dtype, x.shape)
        graph.append(ir.node("Identity", [x], outputs=[graph.outputs[i]]))
    for i, (x, given) in enumerate(zip(list(graph.inputs), arrays_of(inputs), strict=True)):
        dtype = np.dtype(np.float32 if given.dtype == jnp.bfloat16 else given.dtype)
        graph.inputs[i] = own = ir.val(names[i], ir.DataType.from_numpy(dtype), x.shape)
        if own.dtype != x.dtype:
            graph.insert_before(graph[0], cast := ir.node("Cast", [own], {"to": int(x.dtype)}))
            own = cast.outputs[0]
        x.replace_all_uses_with(own)


def _names_of(tree: PyTree, prefix: str) -> list[str]:
    """A leaf goes by its path from its first key or field on, or else by its number."""
    names: list[str] = []
    for path in (path for path, x in jax.tree.leaves_with_path(tree) if is_array(x)):
        keyed = next((i for i, key in enumerate(path) if not isinstance(key, SequenceKey)), None)
        names.append(f"{prefix}_{len(names)}" if keyed is None else leaf_name(path[keyed:]))
    return names if len(set(names)) == len(names) else [f"{prefix}_{i}" for i in range(len(names))]
