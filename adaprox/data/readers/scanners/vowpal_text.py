"""Vowpal Wabbit's text, by a loop that Numba compiles on first use."""

import zlib
from typing import Any, NamedTuple

import numpy as np
from numba import types

from adaprox.core.system.numba_cache import CachedKernel, helper
from adaprox.data.readers.scanners import numerals
from adaprox.data.readers.scanners.numerals import (
    COLON,
    NEWLINE,
    SPACE,
    TAB,
    TEXT,
    array_of,
    byte_at,
    number_at,
    skip_blanks,
)

_BAR, _CARET, _LOWER_A, _LOWER_Z = b"|^az"
_NOT_WORDS = tuple(int.from_bytes(word) for word in (b"nan", b"inf", b"infinity"))
_ALL_BITS = 2**32 - 1
_CRC_TABLE = np.array([zlib.crc32(bytes([byte]), _ALL_BITS) ^ _ALL_BITS for byte in range(256)])


class ScannedVowpal(NamedTuple):
    values: np.ndarray
    hashes: np.ndarray  # the CRC-32 of each `namespace^feature`
    spans: np.ndarray  # where its namespace starts and ends, and where its own name does
    ends: np.ndarray  # of each line's features, after a 0
    heads: list[str]  # each line, up to and with its first bar


def scan(content: bytes) -> ScannedVowpal | int:
    """The features, or else the offset of the first value that is not a finite number."""
    text, most = np.frombuffer(content, np.uint8), len(content) // len(" a") + 1
    values, hashes, spans = np.empty(most), np.empty(most, np.uint32), np.empty((most, 4), np.int32)
    ends, heads = np.zeros(content.count(b"\n") + 1, np.int32), np.empty(len(text), np.uint8)
    fault, size = _compiled(text, values, hashes, spans, ends, heads)
    if fault >= 0:
        return fault
    lines, count = heads[:size].tobytes().decode().split("\n")[:-1], ends[-1]
    return ScannedVowpal(values[:count], hashes[:count], spans[:count], ends, lines)


@helper
def _hashed(crc: int, byte: int) -> Any:
    return _CRC_TABLE[np.uint8(crc ^ byte)] ^ (crc >> 8)


@helper
def _ends_token(byte: int) -> bool:
    return (byte == SPACE) | (byte == NEWLINE) | (byte == TAB) | (byte == _BAR)


@helper
def _is_word(text: Any, at: int) -> bool:
    """Whether this value names a category, as in `city:paris`."""
    if byte_at(text, at) < 128 and not _LOWER_A <= byte_at(text, at) | SPACE <= _LOWER_Z:
        return False
    end, letters = at, 0
    while not _ends_token(byte_at(text, end)):
        letters, end = letters << 8 | byte_at(text, end) | SPACE, end + 1
    return end - at > len("infinity") or letters not in _NOT_WORDS


@helper
def _token(text: Any, at: int, crc: int, is_feature: bool) -> tuple[int, int, float, int]:
    """`name` or `name:value`: the running hash, the name's end, the value or NaN, and the end."""
    is_category = False
    while not _ends_token(byte_at(text, at)):
        if byte_at(text, at) == COLON and not is_category:
            is_category = is_feature and _is_word(text, at + 1)
            if not is_category:
                value, end = number_at(text, at + 1)
                return crc, at, value if _ends_token(byte_at(text, end)) else np.nan, end
        crc, at = _hashed(crc, byte_at(text, at)), at + 1
    return crc, at, 1.0, at


def _scan(
    text: Any, values: Any, hashes: Any, spans: Any, ends: Any, heads: Any
) -> tuple[int, int]:
    at = entry = size = 0
    for line in range(1, len(ends)):
        while byte_at(text, at) != NEWLINE:
            heads[size], size = byte_at(text, at), size + 1
            if byte_at(text, at) == _BAR:
                break
            at += 1
        heads[size], size = NEWLINE, size + 1
        while byte_at(text, at) == _BAR:
            space = at + 1
            prefix, space_end, scale, at = _token(text, space, _ALL_BITS, False)
            if not np.isfinite(scale):
                return space_end + 1, size
            if space_end > space:
                prefix = _hashed(prefix, _CARET)
            at = skip_blanks(text, at)
            while not _ends_token(byte_at(text, at)):
                crc, name_end, value, end = _token(text, at, prefix, True)
                if not np.isfinite(value):
                    return name_end + 1, size
                values[entry], hashes[entry] = scale * value, crc ^ _ALL_BITS
                spans[entry, 0], spans[entry, 1] = space, space_end
                spans[entry, 2], spans[entry, 3] = at, name_end
                entry, at = entry + 1, skip_blanks(text, end)
        ends[line], at = entry, at + 1
    return -1, size


_FEATURES = array_of(types.float64), array_of(types.uint32), array_of(types.int32, ndim=2)
_LINES = array_of(types.int32), array_of(types.uint8)
_compiled = CachedKernel(_scan, (TEXT, *_FEATURES, *_LINES), numerals)
