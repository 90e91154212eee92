"""The types of ggml, which llama.cpp runs from GGUF files. Each function lays out one block."""

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.formats.bits import bytes_of, fields
from adaprox.formats.levels import Integers, LevelTable
from adaprox.formats.scale_search import Line
from adaprox.formats.scaled import Scaled
from adaprox.formats.super_blocks import SuperBlocks, SuperScales

Fields = list[jax.Array]
IQ4 = LevelTable((-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113))


def _five_bits(q: jax.Array) -> Fields:
    return [fields(q >> 4, 1, stride=1), fields(q, 4, stride=16)]


def _q8_0(q: jax.Array, d: jax.Array) -> Fields:
    return [bytes_of(d), bytes_of(q)]


def _q5_0(q: jax.Array, d: jax.Array) -> Fields:
    return [bytes_of(d), *_five_bits(q + 16)]


def _q4_0(q: jax.Array, d: jax.Array) -> Fields:
    return [bytes_of(d), fields(q + 8, 4, stride=16)]


def _q5_1(q: jax.Array, line: Line) -> Fields:
    return [*map(bytes_of, line), *_five_bits(q)]


def _q4_1(q: jax.Array, line: Line) -> Fields:
    return [*map(bytes_of, line), fields(q, 4, stride=16)]


def _iq4_nl(q: jax.Array, d: jax.Array) -> Fields:
    return [bytes_of(d), fields(q, 4, stride=16)]


def _tq2_0(q: jax.Array, d: jax.Array) -> Fields:
    return [fields(q + 1, 2, stride=32), bytes_of(d)]


def _iq4_xs(q: jax.Array, scales: SuperScales) -> Fields:
    s = scales.s + 32
    of_parts = fields(s >> 4, 2, stride=1), fields(s, 4, stride=1)
    return [bytes_of(scales.d), *of_parts, fields(q, 4, stride=16)]


def _q6_k(q: jax.Array, scales: SuperScales) -> Fields:
    codes = fields(q + 32, 4, stride=64), fields(q + 32 >> 4, 2, stride=32)
    return [*codes, bytes_of(scales.s), bytes_of(scales.d)]


def _q3_k(q: jax.Array, scales: SuperScales) -> Fields:
    codes, s = (fields(q + 4 >> 2, 1, stride=32), fields(q + 4, 2, stride=32)), scales.s + 32
    return [*codes, fields(s, 4, stride=8), fields(s >> 4, 2, stride=4), bytes_of(scales.d)]


def _six_bit_multiples(scales: SuperScales) -> Fields:
    """The first four of each have a byte, whose top two bits go to the last four."""
    d, s, m, t = jax.tree.leaves(scales)
    s, t = s.astype(np.uint8), t.astype(np.uint8)
    firsts = [x[:4] | (x[4:] >> 4 << 6) for x in (s, t)]
    return [bytes_of(d), bytes_of(m), *firsts, fields(jnp.concatenate([s[4:], t[4:]]), 4, stride=4)]


def _q5_k(q: jax.Array, scales: SuperScales) -> Fields:
    return [*_six_bit_multiples(scales), fields(q >> 4, 1, stride=32), fields(q, 4, stride=32)]


def _q4_k(q: jax.Array, scales: SuperScales) -> Fields:
    return [*_six_bit_multiples(scales), fields(q, 4, stride=32)]


def _q2_k(q: jax.Array, scales: SuperScales) -> Fields:
    d, s, m, t = jax.tree.leaves(scales)
    multiples = fields(jnp.concatenate([s, t]), 4, stride=16)
    return [multiples, fields(q, 2, stride=32), bytes_of(d), bytes_of(m)]


def _signed(bits: int) -> Integers:
    return Integers(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def _unsigned(bits: int) -> Integers:
    return Integers(0, 2**bits - 1)


TYPES = (
    Scaled("q8_0", _signed(8), _q8_0, 32),
    Scaled("q5_0", _signed(5), _q5_0, 32),
    Scaled("q4_0", _signed(4), _q4_0, 32),
    Scaled("q5_1", _unsigned(5), _q5_1, 32, has_shift=True),
    Scaled("q4_1", _unsigned(4), _q4_1, 32, has_shift=True),
    Scaled("iq4_nl", IQ4, _iq4_nl, 32),
    Scaled("tq2_0", Integers(-1, 1), _tq2_0, 256),
    SuperBlocks("iq4_xs", IQ4, _iq4_xs, part_size=32, multiples=_signed(6)),
    SuperBlocks("q6_k", _signed(6), _q6_k, part_size=16, multiples=_signed(8)),
    SuperBlocks("q3_k", _signed(3), _q3_k, part_size=16, multiples=_signed(6)),
    SuperBlocks("q5_k", _unsigned(5), _q5_k, has_shift=True, part_size=32, multiples=_unsigned(6)),
    SuperBlocks("q4_k", _unsigned(4), _q4_k, has_shift=True, part_size=32, multiples=_unsigned(6)),
    SuperBlocks("q2_k", _unsigned(2), _q2_k, has_shift=True, part_size=16, multiples=_unsigned(4)),
)
