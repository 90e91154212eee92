"""The traced model, with its constants folded and with ONNX's own operators where it has them."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from adaprox.compression.export.convolutions import convolution
from adaprox.compression.export.integer_weights import IntegerWeights
from adaprox.compression.export.lookups import lookup
from adaprox.compression.export.operator import cast, in_fewest_bytes, operator
from adaprox.compression.export.pooling import pooling
from adaprox.compression.export.products import product
from adaprox.formats.quantized_array import QuantizedArray, is_quantized
from adaprox.tracing.graph.idioms import gelu_input, layer_norm, relu_input, softmax_input
from adaprox.tracing.graph.nodes import Node, Replacement, Rewriter, widened
from adaprox.tracing.primitives import MOVING, rule_of
from adaprox.tracing.walker import Program, bind, shape_of

# A constant of up to so many entries is stored as it is used. A larger one is left for the runtime
# to work out as it loads, so that a tied table is stored once, and a broadcast mask not at all.
SMALL = 4096


def weight_node(name: str, leaf: Any) -> Node:
    """Half precision stays so in the file, and is float32 in the runtime."""
    if is_quantized(leaf):
        weights = IntegerWeights.of(name, leaf)
        decode = functools.partial(_decoded, leaf, weights)
        return Node(leaf.shape, np.dtype(np.float32), decode, known=weights)
    node = Node.constant(leaf)
    if widened(leaf.dtype) != leaf.dtype:
        node.run = functools.partial(cast, np.asarray(leaf))
    return node


def rewritten(program: Program, weights: Sequence[Node], by_rows: bool, *inputs: Any) -> list[Any]:
    def replace(node: Node) -> Replacement | None:
        if node.dtype is not None and jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key):
            raise ValueError(
                "the model draws random numbers, which no runtime would draw alike. Put its "
                "dropout in evaluation mode"
            )
        if node.known is not None:
            return _as_stored(node)
        return (
            product(node, by_rows)
            or convolution(node)
            or pooling(node)
            or lookup(node)
            or _idiom(node)
        )

    return Rewriter(_folded, replace).evaluate(program, [*weights, *map(Node.of, inputs)])


def _decoded(leaf: QuantizedArray, weights: IntegerWeights) -> jax.Array:
    """For a table, and for any other use that no operator of integers suits."""
    groups = leaf.groups
    own = weights.map(lambda x: groups.by_output(groups.split(x)))
    levels = cast(own.stored_codes)
    if not own.is_signed:
        levels -= cast(own.zero_points[..., :1].astype(np.uint8))
    return groups.joined(groups.from_outputs(levels * in_fewest_bytes(own.scales[..., :1])))


def _folded(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any] | None:
    sizes = [math.prod(shape_of(x)) for x in (*equation.outvars, *equation.invars)]
    made, given = sum(sizes[: len(equation.outvars)]), sum(sizes[len(equation.outvars) :])
    has_open_length = any(map(jax.export.is_symbolic_dim, jax.tree.leaves(equation.params)))
    if has_open_length or equation.effects or not isinstance(made, int) or made > max(given, SMALL):
        return None
    with jax.ensure_compile_time_eval():
        if not any(isinstance(x, IntegerWeights) for x in operands):
            return bind(equation, operands)
        return _moved(equation, operands)


def _moved(equation: JaxprEqn, operands: list[Any]) -> Sequence[IntegerWeights] | None:
    """Encoded weights stay so while they are only rearranged."""
    if rule_of(equation).kind not in MOVING or not all(
        isinstance(x, IntegerWeights) for x in operands
    ):
        return None
    parts = [bind(equation, each) for each in zip(*operands, strict=True)]
    return [IntegerWeights(*map(np.asarray, each)) for each in zip(*parts, strict=True)]


def _as_stored(node: Node) -> Replacement | None:
    if isinstance(node.known, IntegerWeights) or math.prod(node.shape) > SMALL:
        return None
    return Replacement(lambda: node.known, []) if node.operands else None


def _idiom(node: Node) -> Replacement | None:
    def call(name: str, x: Node, *stored: np.ndarray, **attributes: Any) -> Replacement:
        return Replacement(lambda x: operator(name, [x, *stored], node.shape, **attributes), [x])

    if node.dtype != np.float32:
        return None
    if x := relu_input(node):
        return call("Relu", x)
    if x := softmax_input(node):
        return call("Softmax", x, axis=-1)
    if gelu := gelu_input(node):
        return call("Gelu", gelu[0], approximate=gelu[1])
    if norm := layer_norm(node):
        return call("LayerNormalization", norm.x, norm.scale, norm.bias, epsilon=norm.epsilon)
    return None
