"""Numbers in text, for compiled scanners. The text ends in a line feed, which stops each loop."""

import functools
from typing import Any

import numpy as np
from numba import types

from adaprox.core.system.numba_cache import helper

NEWLINE, SPACE, TAB, COLON = b"\n \t:"
array_of = functools.partial(types.Array, ndim=1, layout="C")
TEXT = array_of(types.uint8, readonly=True)

_POINT, _PLUS, _MINUS, _ZERO, _LOWER_E, _UPPER_E = b".+-0eE"
_MAX_INTEGER = 2**63 - 2  # so that the width, one more, still fits
_POWERS_OF_TEN = np.array([float(10**exponent) for exponent in range(309)])


@helper
def byte_at(text: np.ndarray, at: int) -> Any:
    return np.int64(text[np.uint64(at)])  # unsigned, to spare the check for a negative index


@helper
def _is_digit(byte: int) -> bool:
    return _ZERO <= byte <= _ZERO + 9


@helper
def skip_blanks(text: np.ndarray, at: int) -> int:
    while byte_at(text, at) == SPACE or byte_at(text, at) == TAB:
        at += 1
    return at


@helper
def sign_at(text: np.ndarray, at: int) -> tuple[int, int]:
    if byte_at(text, at) == _MINUS:
        return -1, at + 1
    return 1, at + (byte_at(text, at) == _PLUS)


@helper
def integer_at(text: np.ndarray, at: int) -> tuple[int, int]:
    """The digits here as a number, or −1 if there are none or too many; and where they end."""
    value = 0 if _is_digit(byte_at(text, at)) else -1
    while _is_digit(byte_at(text, at)):
        digit = byte_at(text, at) - _ZERO
        if value >= 10**17 and value > (_MAX_INTEGER - digit) // 10:
            return -1, at
        value = 10 * value + digit
        at += 1
    return value, at


@helper
def number_at(text: np.ndarray, at: int) -> tuple[float, int]:
    """The decimal number here, or NaN if there is none; and where it ends.

    The first 18 digits are kept, and scaled in float64.
    """
    sign, at = sign_at(text, at)
    mantissa = exponent = digits = after_point = 0
    while _is_digit(byte_at(text, at)) or (byte_at(text, at) == _POINT and not after_point):
        if byte_at(text, at) == _POINT:
            after_point = 1
        else:
            digits += 1
            exponent -= after_point
            if mantissa < 10**17:
                mantissa = 10 * mantissa + byte_at(text, at) - _ZERO
            else:
                exponent += 1
        at += 1
    if byte_at(text, at) == _LOWER_E or byte_at(text, at) == _UPPER_E:
        power_sign, at = sign_at(text, at + 1)
        power, at = integer_at(text, at)
        if power < 0:
            return np.nan, at
        exponent += power_sign * min(power, 10**9)
    if digits == 0:
        return np.nan, at
    scale = _POWERS_OF_TEN[min(abs(exponent), 308)]
    return sign * (mantissa / scale if exponent < 0 else mantissa * scale), at
