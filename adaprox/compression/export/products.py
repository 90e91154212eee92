"""A product with a kernel, and the bias after it, as ONNX Runtime's operators."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.export.integer_weights import IntegerWeights
from adaprox.compression.export.operator import RUNTIME_DOMAIN, cast, in_fewest_bytes, operator
from adaprox.formats.bits import nibble_pairs
from adaprox.tracing.graph.idioms import affine
from adaprox.tracing.graph.nodes import Node, Replacement
from adaprox.tracing.kernels.products import merged
from adaprox.tracing.primitives import sides_of

BLOCK_SIZES = 128, 64, 32, 16  # that MatMulNBits takes; its 256 is no faster
ROW_LEVELS = 63  # on each side of 0. With more, x86 without VNNI would saturate its 16-bit sums
Multiply = Callable[[jax.Array, np.ndarray], jax.Array]  # from the rows and the bias


def product(node: Node, by_rows: bool) -> Replacement | None:
    fused = affine(node)
    own = fused.base
    if own.name != "dot_general" or own.equation is None or own.dtype != np.float32:
        return None
    side = int(own.operands[1].known is not None)
    kernel, x = own.operands[side], own.operands[1 - side]
    of_kernel, of_x = (sides_of(own.equation)[i] for i in (side, 1 - side))
    if kernel.known is None or x.known is not None or of_kernel.batch or not of_kernel.summed:
        return _batched(own) if own is node else None
    start = len(of_x.free) * side
    outputs = range(start, start + len(of_kernel.free))
    if not (found := fused.along(outputs)):
        return None
    gains, bias = found
    pairs = sorted(zip(of_kernel.summed, of_x.summed, strict=True))  # as its groups run
    summed, of_rows = zip(*pairs, strict=True)

    def as_rows(x: jax.Array) -> jax.Array:
        rows = x.transpose(*of_x.free, *of_rows)
        return rows.reshape(*rows.shape[: len(of_x.free)] or (1,), -1)

    def by_output(weights: Any) -> Any:
        return weights.transpose(*of_kernel.free, *summed).reshape(len(bias), -1)

    def as_result(y: jax.Array) -> jax.Array:
        return (y if side else jnp.moveaxis(y, -1, 0)).reshape(own.shape)

    if isinstance(kernel.known, IntegerWeights):
        weights = kernel.known.map(by_output).times(gains)
        if multiply := (by_rows and _by_rows(weights)) or _in_blocks(weights):
            return Replacement(lambda x: as_result(multiply(as_rows(x), bias)), [x])

    def in_floats(x: jax.Array, weights: Any) -> jax.Array:
        matrix = by_output(jnp.asarray(weights, np.float32)).T
        rows, scaled = as_rows(x), matrix if np.all(gains == 1) else matrix * gains
        y = operator("MatMul", [rows, scaled], (*rows.shape[:-1], len(bias)))
        return as_result(operator("Add", [y, bias], y.shape) if bias.any() else y)

    return Replacement(in_floats, [x, kernel])


def _batched(node: Node) -> Replacement:
    """Of two activations, or with a kernel for each expert. An `Einsum` would be much slower."""
    assert node.equation
    left, right = sides_of(node.equation)

    def multiply(a: Any, b: Any) -> jax.Array:
        a = merged(jnp.asarray(a, np.float32), *([i] for i in left.batch), left.free, left.summed)
        b = merged(
            jnp.asarray(b, np.float32), *([i] for i in right.batch), right.summed, right.free
        )
        return operator("MatMul", [a, b], (*a.shape[:-1], b.shape[-1])).reshape(node.shape)

    return Replacement(multiply, node.operands)


def _in_blocks(weights: IntegerWeights) -> Multiply | None:
    """With the largest blocks that the groups hold, and of those that leave the least padding."""
    outputs, inputs = weights.codes.shape

    def in_blocks(size: int, x: np.ndarray) -> np.ndarray:
        return np.pad(x, ((0, 0), (0, -inputs % size)), "edge").reshape(outputs, -1, size)

    for size in sorted(BLOCK_SIZES, key=lambda size: -inputs % size):
        if blocks := weights.map(functools.partial(in_blocks, size)).shared_along_last():
            return functools.partial(_matmul_n_bits, blocks)
    return None


def _matmul_n_bits(blocks: IntegerWeights, rows: jax.Array, bias: np.ndarray) -> jax.Array:
    (outputs, count, size), bits = blocks.codes.shape, blocks.bits
    codes = _packed(blocks.codes + blocks.is_signed * 2 ** (bits - 1), bits)
    zero_points = None if blocks.is_signed else _packed(blocks.zero_points[..., 0], bits)
    scales = blocks.scales[..., 0]
    distinct = scales[:, :1] if np.all(scales == scales[:, :1]) else scales
    scales = jnp.broadcast_to(in_fewest_bytes(distinct), (outputs, count))
    inputs = [rows, codes, scales, zero_points, None, bias if bias.any() else None]
    sizes = {"K": rows.shape[-1], "N": outputs, "bits": bits, "block_size": size}
    shape = *rows.shape[:-1], outputs
    return operator("MatMulNBits", inputs, shape, domain=RUNTIME_DOMAIN, **sizes)


def _packed(numbers: np.ndarray, bits: int) -> np.ndarray:
    """Along the last axis, with the first of two in the low half of their byte."""
    own = numbers.astype(np.uint8)
    if bits == 8:
        return own
    with jax.ensure_compile_time_eval():
        pairs = nibble_pairs(jnp.asarray(own.reshape(-1, own.shape[-1]).T))
    return np.asarray(pairs).T.reshape(*own.shape[:-1], -1)


def _by_rows(weights: IntegerWeights) -> Multiply | None:
    """A product of integers, whose result is scaled by row and by column."""
    if not (weights.is_signed and (columns := weights.shared_along_last())):
        return None

    def multiply(rows: jax.Array, bias: np.ndarray) -> jax.Array:
        x, middle = rows.reshape(-1, rows.shape[-1]), np.uint8(ROW_LEVELS + 1)
        steps = jnp.maximum(abs(x).max(1) / ROW_LEVELS, np.finfo(np.float32).tiny)
        middles = jnp.full(steps.shape, middle)
        codes = operator("QuantizeLinear", [x, steps, middles], x.shape, np.uint8, axis=0)
        kernel = cast(columns.map(np.transpose).stored_codes, np.int8)
        inputs = [codes, kernel, np.float32(1), in_fewest_bytes(columns.scales[:, 0]), middle]
        y = operator("MatMulIntegerToFloat", inputs, (x.shape[0], len(bias)), domain=RUNTIME_DOMAIN)
        y = (y * steps[:, None]).reshape(*rows.shape[:-1], len(bias))
        return operator("Add", [y, bias], y.shape) if bias.any() else y

    return multiply
