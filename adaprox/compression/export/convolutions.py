"""A convolution, with the batch norm and the bias after it, as one ONNX `Conv`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.export.integer_weights import IntegerWeights
from adaprox.compression.export.operator import operator
from adaprox.tracing.graph.idioms import affine
from adaprox.tracing.graph.nodes import Node, Replacement


def convolution(node: Node) -> Replacement | None:
    """A kernel with one scale for each channel stays in integers, behind a `DequantizeLinear`."""
    fused = affine(node)
    own, params = fused.base, fused.base.params
    if own.name != "conv_general_dilated" or own.dtype != np.float32 or not _is_plain(params):
        return None
    (image, kernel), numbers = own.operands, params["dimension_numbers"]
    found = fused.along(range(numbers.out_spec[1], numbers.out_spec[1] + 1))
    if kernel.known is None or not found:
        return None
    gains, bias = found
    shape = [kernel.shape[axis] for axis in numbers.rhs_spec]

    def by_channel(weights: Any) -> Any:
        return weights.transpose(numbers.rhs_spec).reshape(len(bias), -1)

    def convolve(x: jax.Array, weights: jax.Array) -> jax.Array:
        y = operator(
            "Conv",
            [x.transpose(numbers.lhs_spec), weights, bias],
            [own.shape[axis] for axis in numbers.out_spec],
            strides=list(map(int, params["window_strides"])),
            dilations=list(map(int, params["rhs_dilation"])),
            pads=np.ravel(params["padding"], "F").tolist(),
            group=params["feature_group_count"],
        )
        return y.transpose(np.argsort(numbers.out_spec))

    def in_floats(x: jax.Array, weights: Any) -> jax.Array:
        scaled = by_channel(jnp.asarray(weights, np.float32)) * gains[:, None]
        return convolve(x, scaled.reshape(shape))

    is_signed = isinstance(kernel.known, IntegerWeights) and kernel.known.is_signed
    if is_signed and (channels := kernel.known.map(by_channel).times(gains).shared_along_last()):
        inputs = [channels.stored_codes.reshape(shape), channels.scales[:, 0]]
        return Replacement(
            lambda x: convolve(x, operator("DequantizeLinear", inputs, shape, axis=0)), [image]
        )
    return Replacement(in_floats, [image, kernel])


def _is_plain(params: Any) -> bool:
    pads = (n for ends in params["padding"] for n in ends)
    is_padded = all(isinstance(n, int | np.integer) and n >= 0 for n in pads)
    return is_padded and params["batch_group_count"] == 1 and set(params["lhs_dilation"]) == {1}
