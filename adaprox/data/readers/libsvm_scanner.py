"""The inner loop of the LIBSVM reader, compiled by Numba on first use and cached."""

from typing import Any

import numba
import numpy as np

NO_QUERY = -(2**63)

_NEWLINE, _SPACE, _TAB, _HASH, _COLON, _POINT, _PLUS, _MINUS, _ZERO = b"\n \t#:.+-0"
_Q, _I, _D, _LOWER_E, _UPPER_E = b"qideE"
_MAX_INTEGER = 2**63 - 2  # so that the width, one more, still fits
_POWERS_OF_TEN = np.array([float(10**exponent) for exponent in range(309)])

_inline = numba.njit(inline="always")


@_inline
def _byte(text: np.ndarray, at: int) -> Any:
    return np.int64(text[np.uint64(at)])  # unsigned, to spare the check for a negative index


@_inline
def _is_digit(byte: int) -> bool:
    return _ZERO <= byte <= _ZERO + 9


@_inline
def _ends_token(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _NEWLINE) | (byte == _TAB) | (byte == _HASH)


@_inline
def _skip_blanks(text: np.ndarray, at: int) -> int:
    while _byte(text, at) == _SPACE or _byte(text, at) == _TAB:
        at += 1
    return at


@_inline
def _sign(text: np.ndarray, at: int) -> tuple[int, int]:
    if _byte(text, at) == _MINUS:
        return -1, at + 1
    return 1, at + (_byte(text, at) == _PLUS)


@_inline
def _integer(text: np.ndarray, at: int) -> tuple[int, int]:
    """The digits here as a number, or −1 if there are none or too many; and where they end."""
    value = 0 if _is_digit(_byte(text, at)) else -1
    while _is_digit(_byte(text, at)):
        digit = _byte(text, at) - _ZERO
        if value >= 10**17 and value > (_MAX_INTEGER - digit) // 10:
            return -1, at
        value = 10 * value + digit
        at += 1
    return value, at


@_inline
def _number(text: np.ndarray, at: int) -> tuple[float, int]:
    """The decimal number here, or NaN if there is none; and where it ends.

    The first 18 digits are kept, and scaled in float64: far more than float32 can tell.
    """
    sign, at = _sign(text, at)
    mantissa = exponent = digits = after_point = 0
    while _is_digit(_byte(text, at)) or (_byte(text, at) == _POINT and not after_point):
        if _byte(text, at) == _POINT:
            after_point = 1
        else:
            digits += 1
            exponent -= after_point
            if mantissa < 10**17:
                mantissa = 10 * mantissa + _byte(text, at) - _ZERO
            else:
                exponent += 1
        at += 1
    if _byte(text, at) == _LOWER_E or _byte(text, at) == _UPPER_E:
        power_sign, at = _sign(text, at + 1)
        power, at = _integer(text, at)
        if power < 0:
            return np.nan, at
        exponent += power_sign * min(power, 10**9)
    if digits == 0:
        return np.nan, at
    scale = _POWERS_OF_TEN[min(abs(exponent), 308)]
    return sign * (mantissa / scale if exponent < 0 else mantissa * scale), at


@numba.njit(cache=True, nogil=True, error_model="numpy")
def scan(text: np.ndarray) -> tuple:
    """Parse UTF-8 bytes that end in a line feed, which is what stops every loop here.

    Returns the offset of the first token that is not `index:value` (−1 if all are); the CSR
    parts `values`, `indices` and `ends`; and for each row its line, its query and its label.
    The labels are bytes, each followed by a line feed. A blank line is a row too.
    """
    max_rows = max_entries = 0
    for at in range(len(text)):
        max_rows += text[at] == _NEWLINE
        max_entries += text[at] == _COLON
    values, indices = np.empty(max_entries, np.float32), np.empty(max_entries, np.int64)
    ends, lines = np.zeros(max_rows + 1, np.int64), np.empty(max_rows, np.int64)
    queries, labels = np.full(max_rows, NO_QUERY), np.empty(len(text), np.uint8)

    at = row = entry = label_end = 0
    fault = -1
    for line in range(max_rows):
        start = at = _skip_blanks(text, at)
        if text[at] != _HASH:
            while not _ends_token(text[at]) and text[at] != _COLON:
                at += 1
            if text[at] == _COLON:  # this row has no label
                at = start
            for source in range(start, at):
                labels[label_end] = text[source]
                label_end += 1
            labels[label_end] = _NEWLINE
            label_end += 1

            start = at = _skip_blanks(text, at)
            if text[at] == _Q and text[at + 1] == _I and text[at + 2] == _D:
                sign, digits = _sign(text, at + 4) if text[at + 3] == _COLON else (1, at)
                query, at = _integer(text, digits)
                if query < 0 or not _ends_token(text[at]):
                    fault = start
                    break
                queries[row] = sign * query
                at = _skip_blanks(text, at)

            while not _ends_token(_byte(text, at)):
                start = at
                index, at = _integer(text, at)
                value = np.nan
                if index >= 0 and _byte(text, at) == _COLON:
                    value, at = _number(text, at + 1)
                if np.isnan(value) or not _ends_token(_byte(text, at)):
                    fault = start
                    break
                indices[entry], values[entry] = index, value
                entry += 1
                at = _skip_blanks(text, at)
            if fault >= 0:
                break
            lines[row], ends[row + 1] = line, entry
            row += 1
        while text[at] != _NEWLINE:
            at += 1
        at += 1
    matrix = values[:entry], indices[:entry], ends[: row + 1]
    return fault, matrix, lines[:row], queries[:row], labels[:label_end]
