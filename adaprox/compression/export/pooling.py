"""Pooling windows as ONNX's operators, which need a batch and channels in front of them."""

import math

import jax
import numpy as np

from adaprox.compression.export.operator import operator
from adaprox.tracing.graph.nodes import Node, Replacement


def pooling(node: Node) -> Replacement | None:
    params = node.params
    if node.name not in ("reduce_window_max", "reduce_window_sum") or node.dtype != np.float32:
        return None
    sizes, strides, padding = (
        params[k] for k in ("window_dimensions", "window_strides", "padding")
    )
    windowed = [a for a in range(len(sizes)) if (sizes[a], strides[a], *padding[a]) != (1, 1, 0, 0)]
    pads = [padding[axis][end] for end in (0, 1) for axis in windowed]
    is_plain = {*params["base_dilation"], *params["window_dilation"]} == {1} and 0 < len(
        windowed
    ) <= 3
    if not is_plain or any(map(jax.export.is_symbolic_dim, [*sizes, *pads])) or min(pads) < 0:
        return None
    others = [axis for axis in range(len(sizes)) if axis not in windowed]
    order, lengths = [*others, *windowed], [node.shape[axis] for axis in others]
    leading = math.prod(lengths[:-1]), math.prod(lengths[-1:])
    window = {
        "kernel_shape": [int(sizes[axis]) for axis in windowed],
        "strides": [int(strides[axis]) for axis in windowed],
        "pads": list(map(int, pads)),
    }

    def pool(x: jax.Array) -> jax.Array:
        x = x.transpose(order).reshape(*leading, *(x.shape[axis] for axis in windowed))
        shape = *leading, *(node.shape[axis] for axis in windowed)
        if node.name == "reduce_window_max":
            y = operator("MaxPool", [x], shape, np.float32, "", **window)
        else:
            y = operator("AveragePool", [x], shape, np.float32, "", **window, count_include_pad=1)
            y *= math.prod(sizes)
        return y.reshape([node.shape[axis] for axis in order]).transpose(np.argsort(order))

    return Replacement(pool, node.operands)
