"""Recognises what JAX traces as many primitives, and a runtime has one fast operator for.

Softmax and layer norm are found along the last axis only.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from adaprox.tracing.graph.nodes import Node

CUBIC = 0.044715  # in GELU's approximation: Hendrycks and Gimpel, Gaussian Error Linear Units, 2016


class Affine(NamedTuple):
    """`gain·base + offset`. Each of the two is a number, or an array of the base's rank."""

    base: Node
    gain: Any = 1.0
    offset: Any = 0.0

    def along(self, axes: range) -> list[np.ndarray] | None:
        """The gain and the offset for each place of these axes, unless they vary along others."""
        shape = [n if axis in axes else 1 for axis, n in enumerate(self.base.shape)]
        lengths = (pair for x in self[1:] for pair in zip(np.shape(x), shape, strict=False))
        if any(n not in (1, m) for n, m in lengths) or not all(isinstance(n, int) for n in shape):
            return None
        return [np.broadcast_to(x, shape).ravel().astype(np.float32) for x in self[1:]]


def affine_forms(node: Node) -> Iterator[Affine]:
    """The node in terms of itself, and then of each earlier step of arithmetic with constants."""
    yield (found := Affine(node))
    while step := _with_constant(found.base):
        found = Affine(step.base, found.gain * step.gain, found.gain * step.offset + found.offset)
        yield found


def affine(node: Node) -> Affine:
    """The last of those forms that leaves no step to be made for another node."""
    for earlier in affine_forms(node):
        if earlier.base is not node and earlier.base.uses > 1:
            break
        found = earlier
    return found


def relu_input(node: Node) -> Node | None:
    pairs = _either_way(node, "max")
    return next((x for x, zero in pairs if x.shape == node.shape and _is(_value(zero), 0)), None)


def gelu_input(node: Node) -> tuple[Node, str] | None:
    """With the approximation, as ONNX names it."""
    for left, right in _either_way(node, "mul"):
        *_, (curve, gain, offset) = affine_forms(right)
        for x, factor, shift in affine_forms(left):
            if not (_is(shift, 0) and _is(factor * gain, 0.5) and curve.operands):
                continue
            inner, is_raised = curve.operands[0], _is(factor * offset, 0.5)
            if curve.name == "erfc" and _is(offset, 0) and x in _bases(inner, -(0.5**0.5)):
                return x, "none"
            if curve.name == "erf" and is_raised and x in _bases(inner, 0.5**0.5):
                return x, "none"
            sums = _bases(inner, math.sqrt(2 / math.pi))
            if curve.name == "tanh" and is_raised and any(_is_cubic(each, x) for each in sums):
                return x, "tanh"
    return None


def softmax_input(node: Node) -> Node | None:
    if node.name != "div" or (powers := node.operands[0]).name != "exp":
        return None
    if _reduced(node.operands[1], "reduce_sum") is not powers:
        return None
    [shifted] = powers.operands
    if shifted.name != "sub":
        return shifted
    x, largest = shifted.operands
    pairs = _either_way(_by_row(largest), "max")
    largest = next((own for own, least in pairs if _is(least.known, -np.inf)), largest)
    return x if _reduced(largest, "reduce_max") is x else shifted


class LayerNorm(NamedTuple):
    x: Node
    epsilon: float
    scale: np.ndarray
    bias: np.ndarray


def layer_norm(node: Node) -> LayerNorm | None:
    """With the scale after the product, or, as Flax has it, on the inverse deviation."""
    product, gain, offset = affine(node)
    for centered, factor in _either_way(product, "mul"):
        scaled = ((a, _value(b)) for a, b in _either_way(factor, "mul") if b.known is not None)
        inverse, scale = next(scaled, (factor, 1))
        inverse = _by_row(inverse)
        if centered.name != "sub" or inverse.name != "rsqrt" or scale is None:
            continue
        x, mean = centered.operands
        variance = _with_constant(_by_row(inverse.operands[0]))
        if not (variance and _is_variance(variance, x)) or _mean_of(mean) != x:
            continue
        found = Affine(x, gain * scale, offset).along(range(len(x.shape))[-1:])
        if found and x.shape == node.shape and np.size(variance.offset) == 1:
            return LayerNorm(x, np.asarray(variance.offset).item(), *found)
    return None


def _is_variance(term: Affine, x: Node) -> bool:
    """As the mean square of the differences, or as `E[x²] − E[x]²`. Either may be kept above 0."""
    variance = _by_row(term.base)
    if not _is(term.gain, 1):
        return False
    if (variance := relu_input(variance) or variance).name == "sub":
        of_squares, squared = variance.operands
        return _root(_mean_of(of_squares)) is x and _mean_of(_root(squared)) is x
    if (own := _root(_mean_of(variance))) is None or own.name != "sub":
        return False
    return own.operands[0] is x and _mean_of(own.operands[1]) is x


def _is_cubic(node: Node, x: Node) -> bool:
    cubes = (each for a, b in _either_way(node, "add") if a is x for each in _bases(b, CUBIC))
    return any(_is_power(each, 3) and each.operands[0] is x for each in cubes)


def _is_power(node: Node, exponent: int) -> bool:
    return node.name == "integer_pow" and node.params["y"] == exponent


def _root(node: Node | None) -> Node | None:
    """What the node is the square of."""
    if node is None:
        return None
    is_product = node.name == "mul" and node.operands[0] is node.operands[1]
    return node.operands[0] if is_product or node.name == "square" or _is_power(node, 2) else None


def _mean_of(node: Node | None) -> Node | None:
    for total, gain, offset in affine_forms(_by_row(node)) if node else ():
        x = _reduced(total, "reduce_sum")
        if x and isinstance(x.shape[-1], int) and _is(gain * x.shape[-1], 1) and _is(offset, 0):
            return x
    return None


def _reduced(node: Node, name: str) -> Node | None:
    """The array whose rows this node reduces."""
    if (node := _by_row(node)).name != name:
        return None
    [x] = node.operands
    return x if tuple(node.params["axes"]) == (len(x.shape) - 1,) else None


def _by_row(node: Node) -> Node:
    """Without the steps that repeat each row's number along a last axis."""
    while node.name in ("broadcast_in_dim", "reshape"):
        [before], rank = node.operands[:1], len(node.shape)
        places = tuple(node.params.get("broadcast_dimensions", range(len(before.shape))))
        is_column = before.shape in (node.shape[:-1], (*node.shape[:-1], 1))
        if not (is_column and places == tuple(range(rank))[: len(places)]):
            break
        node = before
    return node


def _bases(node: Node, factor: float) -> list[Node]:
    """Those that the node is this multiple of."""
    return [x for x, gain, offset in affine_forms(node) if _is(gain, factor) and _is(offset, 0)]


def _either_way(node: Node, name: str) -> list[Any]:
    is_one = node.name == name and node.dtype == np.float32
    return [node.operands, node.operands[::-1]] if is_one else []


def _with_constant(node: Node) -> Affine | None:
    if node.dtype != np.float32 or node.name not in ("add", "sub", "mul", "div", "neg"):
        return None
    if node.name == "neg":
        return Affine(node.operands[0], -1.0)
    left, right = node.operands
    if (c := _value(right)) is not None and left.known is None and left.shape == node.shape:
        if node.name == "div":
            return Affine(left, 1 / c) if c.all() else None
        return Affine(left, *{"add": (1.0, c), "sub": (1.0, -c), "mul": (c, 0.0)}[node.name])
    if (c := _value(left)) is not None and right.known is None and right.shape == node.shape:
        steps = {"add": (1.0, c), "sub": (-1.0, c), "mul": (c, 0.0)}
        return Affine(right, *steps[node.name]) if node.name in steps else None
    return None


def _value(node: Node) -> np.ndarray | None:
    """A finite constant's. A mask's infinities would spoil the arithmetic."""
    if not _is_numeric(node.known):
        return None
    value = np.asarray(node.known, float)
    return value if np.isfinite(value).all() else None


def _is_numeric(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic | float | int)


def _is(value: Any, number: float) -> bool:
    is_single = _is_numeric(value) and np.size(value) == 1
    return is_single and bool(np.isclose(value, number, rtol=1e-6, atol=0).all())
