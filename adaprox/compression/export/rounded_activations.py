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


class Range(NamedTuple):
    scale: np.float32
    zero_point: np.uint8

    @classmethod
    def covering(cls, low: float, high: float) -> "Range":
        low, high = min(low, 0), max(high, 0)
        scale = np.float32((high - low) / 255 or 1)
        return cls(scale, np.uint8(np.round(-low / scale)))


def round_activations(model: ir.Model, arrays: Sequence[np.ndarray]) -> None:
    for node in (node for node in model.graph.all_nodes() if node.op_type == "MatMulNBits"):
        node.attributes.add(ir.AttrInt64("accuracy_level", INT8_INPUTS))
    layers, results = _in_integers(model.graph)
    if not layers:
        return
    origins = {x: _origin(x, results) or x for node in layers for x in _activations_of(node)}
    ranges = _ranges(model, list(dict.fromkeys([*results, *origins.values()])), arrays)
    for node in layers:
        if node.op_type == "Conv":
            _with_integer_bias(node, ranges[origins[_activations_of(node)[0]]])
        for place, x in enumerate(_activations_of(node)):
            if x not in results:
                node.replace_input_with(place, _rounded(x, ranges[origins[x]], before=node))
    for x in results:
        uses = list(x.uses())
        rounded = _rounded(
            x, ranges[x], before=min((use.node for use in uses), key=model.graph.index)
        )
        for node, place in uses:
            node.replace_input_with(place, rounded)


def _in_integers(graph: ir.Graph) -> tuple[list[ir.Node], dict[Any, None]]:
    """The quantised convolutions and the sums of their results, with what each of them gives."""
    layers: list[ir.Node] = []
    results: dict[Any, None] = {}
    for node in graph:
        is_quantized = node.op_type == "Conv" and _made_by(node.inputs[1]) == "DequantizeLinear"
        if is_quantized or (
            node.op_type == "Add" and all(_origin(x, results) for x in node.inputs)
        ):
            result, after = node.outputs[0], node.outputs[0].consumers()
            if [each.op_type for each in after] == ["Relu"]:
                result = after[0].outputs[0]
            if not result.is_graph_output() and all(x.graph is graph for x in result.consumers()):
                layers.append(node)
                results[result] = None
    return layers, results


def _activations_of(node: ir.Node) -> list[Any]:
    return list(node.inputs[: 1 if node.op_type == "Conv" else 2])


def _made_by(x: Any) -> str | None:
    return x.producer() and x.producer().op_type


def _origin(x: Any, results: dict[Any, None]) -> Any:
    """The rounded result whose levels `x` lies on, if there is one."""
    while x not in results and _made_by(x) in KEEP_LEVELS:
        x = x.producer().inputs[0]
    return x if x in results else None


def _ranges(model: ir.Model, watched: list[Any], arrays: Sequence[np.ndarray]) -> dict[Any, Range]:
    graph, count = model.graph, len(model.graph.outputs)
    probes = [
        ir.node(end, [x], {"keepdims": 0}) for x in watched for end in ("ReduceMin", "ReduceMax")
    ]
    graph.extend(probes)
    graph.outputs.extend(node.outputs[0] for node in probes)
    ends = np.reshape(loaded(model)(arrays)[count:], (-1, 2))
    del graph.outputs[count:]
    graph.remove(probes, safe=True)
    if not np.isfinite(ends).all():
        raise ValueError("to_onnx needs inputs on which the convolutions' activations are finite")
    return {x: Range.covering(*each) for x, each in zip(watched, ends, strict=True)}


def _rounded(x: Any, own: Range, before: ir.Node) -> Any:
    codes = _inserted("QuantizeLinear", [x, *own], before)
    return _inserted("DequantizeLinear", [codes, *own], before)


def _with_integer_bias(convolution: Any, of_inputs: Range) -> None:
    """A channel that a batch norm has all but turned off gets a scale at which its bias fits."""
    kernel = convolution.inputs[1].producer()
    stored, scales, bias = (_array(x) for x in (*kernel.inputs, convolution.inputs[2]))
    least = np.maximum(abs(bias) / (LARGEST_BIAS * of_inputs.scale), 2**-60)
    fitting = np.where(abs(scales) < least, least, scales).astype(np.float32)
    codes = np.round(stored.astype(np.float32).T * (scales / fitting)).T.astype(stored.dtype)
    zero_points = np.zeros(len(bias), np.int8)
    if codes.dtype != np.int8:
        codes = _inserted("Cast", [codes], convolution, to=int(ir.DataType.INT8))
    elif of_inputs.zero_point:  # then most inputs are large, and x86 without VNNI would saturate
        codes, zero_points = (x.view(np.uint8) ^ 128 for x in (codes, zero_points))
    steps = fitting * of_inputs.scale
    for place, inputs in enumerate(
        ([codes, fitting, zero_points], [np.round(bias / steps).astype(np.int32), steps]), 1
    ):
        convolution.replace_input_with(
            place, _inserted("DequantizeLinear", inputs, convolution, axis=0)
        )


def _array(x: Any) -> np.ndarray:
    return ir.convenience.get_const_tensor(x).numpy()  # type: ignore[union-attr]


def _inserted(name: str, inputs: Sequence[Any], before: Any, **attributes: Any) -> Any:
    def value(x: Any) -> Any:
        if isinstance(x, ir.Value):
            return x
        return _inserted("Constant", [], before, value=ir.tensor(np.asarray(x, order="C")))

    node = ir.node(name, list(map(value, inputs)), attributes)
    before.graph.insert_before(before, node)
    return node.outputs[0]
