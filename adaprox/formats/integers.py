"""Signed integers times a float16 scale, as compressed-tensors and ONNX Runtime hold them."""

import jax

from adaprox.formats.bits import bytes_of, nibble_pairs
from adaprox.formats.levels import Integers
from adaprox.formats.scaled import Scaled


def _int4(q: jax.Array, scale: jax.Array) -> list[jax.Array]:
    return [bytes_of(scale), nibble_pairs(q + 8)]


def _int8(q: jax.Array, scale: jax.Array) -> list[jax.Array]:
    return [bytes_of(scale), bytes_of(q)]


INT4, INT8 = Scaled("int4", Integers(-8, 7), _int4), Scaled("int8", Integers(-128, 127), _int8)
