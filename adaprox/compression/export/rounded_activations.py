"""Lets ONNX Runtime multiply quantised kernels by activations of 8 bits.

Products find their inputs' scales as they run. A convolution is fused into integers only between
quantise and dequantise nodes, whose scales are fixed, as in Jacob and others, Quantization and
Training of Neural Networks for Efficient Integer-Arithmetic-Only Inference, 2018.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx_ir as ir

from adaprox.compression.export.runtime import loaded

INT8_INPUTS = 4  # an accuracy level of MatMulNBits
LARGEST_BIAS = 2**30  # in units of its int32's scale, which leaves room for the sums
KEEP_LEVELS = "Transpose", "MaxPool", "Reshape"


class ActivationRange(NamedTuple):
    scale: np.float32
    zero_point: np.uint8

    @classmethod
    def covering(cls, low: float, high: float) -> "ActivationRange":
        low, high = min(low, 0), max(high, 0)
        scale = np.float32((high - low) / 255 or 1)
        return cls(scale, np.uint8(np.round(-low / scale)))


def round_activations(model: ir.Model, arrays: Sequence[np.ndarray]) -> None:
    for node in (node for node in model.graph.all_nodes() if node.op_type == "MatMulNBits"):
        node.attributes.add(ir.AttrInt64("accuracy_level", INT8_INPUTS))
    convolutions, origins = _in_integers(model.graph)
    if not convolutions:
        return
    images = [origins.get(node.inputs[0], node.inputs[0]) for node in convolutions]
    ranges = _ranges(model, list(dict.fromkeys([*images, *origins.values()])), arrays)
    for node, image in zip(convolutions, images, strict=True):
        _with_integer_bias(node, ranges[image])
        if image not in origins:  # any others that read it go on reading floats
            node.replace_input_with(0, _rounded(image, ranges[image], before=node))
    order = {node: i for i, node in enumerate(model.graph)}
    for x, origin in origins.items():
        uses = list(x.uses())
        first = min((use.node for use in uses), key=order.__getitem__)
        rounded = _rounded(x, ranges[origin], before=first)
        for node, place in uses:
            node.replace_input_with(place, rounded)


def _in_integers(graph: Any) -> tuple[list[Any], dict[Any, Any]]:
    """The quantised convolutions, and the arrays to round, each with the one whose range it has.

    Those are the convolutions' results and the sums of such, after any ReLU. The last layer's are
    not, since a range would clip the model's own outputs.
    """
    before_a_kernel = set[Any]()
    for node in reversed(graph):
        has_kernel = node.op_type.startswith(("Conv", "MatMul"))
        if has_kernel or before_a_kernel.intersection(node.outputs):
            before_a_kernel.update(node.inputs)
    convolutions, origins = [], dict[Any, Any]()
    for node in graph:
        result, after = node.outputs[0], node.outputs[0].consumers()
        kernel = node.inputs[1].producer() if node.op_type == "Conv" else None
        is_quantized = kernel is not None and kernel.op_type == "DequantizeLinear"
        if is_quantized or (node.op_type == "Add" and set(node.inputs) <= origins.keys()):
            has_relu = [x.op_type for x in after] == ["Relu"]
            origin = result = after[0].outputs[0] if has_relu else result
        elif node.op_type in KEEP_LEVELS and node.inputs[0] in origins:
            origin = origins[node.inputs[0]]
        else:
            continue
        is_read_by_a_loop = any(x.graph is not graph for x in result.consumers())
        if result in before_a_kernel and not is_read_by_a_loop:
            convolutions += [node] * is_quantized
            origins[result] = origin
    return convolutions, origins


def _ranges(
    model: ir.Model, watched: list[Any], arrays: Sequence[np.ndarray]
) -> dict[Any, ActivationRange]:
    graph, count = model.graph, len(model.graph.outputs)
    probes = [
        ir.node(end, [x], {"keepdims": 0}) for x in watched for end in ("ReduceMin", "ReduceMax")
    ]
    graph.extend(probes)
    graph.outputs.extend(node.outputs[0] for node in probes)
    ends = np.reshape(loaded(model)(arrays)[count:], (-1, 2))
    del graph.outputs[count:]
    graph.remove(probes, safe=True)
    if not np.isfinite(ends).all() or ends[0, 0] == ends[0, 1]:
        raise ValueError(
            "quantised convolutions take their ranges from the inputs, and on these their "
            'activations are constant or not finite. Give real examples, or activations="float32"'
        )
    return {x: ActivationRange.covering(*each) for x, each in zip(watched, ends, strict=True)}


def _rounded(x: Any, own: ActivationRange, before: ir.Node) -> Any:
    codes = _inserted("QuantizeLinear", [x, *own], before)
    return _inserted("DequantizeLinear", [codes, *own], before)


def _with_integer_bias(convolution: Any, of_inputs: ActivationRange) -> None:
    """A channel that a batch norm has all but turned off gets a scale at which its bias fits."""
    kernel = convolution.inputs[1].producer()
    stored, scales, bias = (x.const_value.numpy() for x in (*kernel.inputs, convolution.inputs[2]))
    least = np.maximum(abs(bias) / (LARGEST_BIAS * of_inputs.scale), 2**-60)
    fitting = np.where(abs(scales) < least, least, scales).astype(np.float32)
    codes = np.round(stored.astype(np.float32).T * (scales / fitting)).T.astype(stored.dtype)
    zero_points = np.zeros(len(bias), np.int8)
    if codes.dtype != np.int8:
        codes = _inserted("Cast", [codes], convolution, to=int(ir.DataType.INT8))
    elif of_inputs.zero_point:  # then most inputs are large, and x86 without VNNI would saturate
        codes, zero_points = (x.view(np.uint8) ^ 128 for x in (codes, zero_points))
    steps = fitting * of_inputs.scale
    parts = [codes, fitting, zero_points], [np.round(bias / steps).astype(np.int32), steps]
    for place, inputs in enumerate(parts, 1):
        floats = _inserted("DequantizeLinear", inputs, convolution, axis=0)
        convolution.replace_input_with(place, floats)


def _inserted(name: str, inputs: Sequence[Any], before: Any, **attributes: Any) -> Any:
    def value(x: Any) -> Any:
        if isinstance(x, ir.Value):
            return x
        return _inserted("Constant", [], before, value=ir.tensor(np.asarray(x, order="C")))

    node = ir.node(name, list(map(value, inputs)), attributes)
    before.graph.insert_before(before, node)
    return node.outputs[0]
