"""LIBSVM text, by a loop that Numba compiles on first use."""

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
    integer_at,
    number_at,
    sign_at,
    skip_blanks,
)
from adaprox.data.records import narrowed

NO_QUERY = -(2**63)
_HASH, _Q, _I, _D = b"#qid"


class ScannedLibsvm(NamedTuple):
    """A blank line is a row too."""

    matrix: tuple[np.ndarray, np.ndarray, np.ndarray]  # CSR: the values, indices and ends
    lines: np.ndarray  # from 0
    queries: np.ndarray
    labels: bytes  # each followed by a line feed


def scan(content: bytes) -> ScannedLibsvm | int:
    """The rows, or else the offset of the first token that is not `index:value`."""
    most_rows, most_entries = content.count(b"\n"), len(content) // len(" 1:1") + 1
    values, indices = np.empty(most_entries), np.empty(most_entries, np.int64)
    ends, lines = np.zeros(most_rows + 1, np.int64), np.empty(most_rows, np.int64)
    queries, labels = np.full(most_rows, NO_QUERY), np.empty(len(content), np.uint8)
    text = np.frombuffer(content, np.uint8)
    fault, rows, label_end = _compiled(text, values, indices, ends, lines, queries, labels)
    if fault >= 0:
        return fault
    matrix = narrowed(values[: ends[rows]]), indices[: ends[rows]], ends[: rows + 1]
    return ScannedLibsvm(matrix, lines[:rows], queries[:rows], labels[:label_end].tobytes())


@helper
def _ends_token(byte: int) -> bool:
    return (byte == SPACE) | (byte == NEWLINE) | (byte == TAB) | (byte == _HASH)


def _scan(
    text: Any, values: Any, indices: Any, ends: Any, lines: Any, queries: Any, labels: Any
) -> tuple[int, int, int]:
    at = row = entry = label_end = 0
    fault = -1
    for line in range(len(lines)):
        start = at = skip_blanks(text, at)
        if byte_at(text, at) != _HASH:
            while not _ends_token(byte_at(text, at)) and byte_at(text, at) != COLON:
                at += 1
            if byte_at(text, at) == COLON:  # this row has no label
                at = start
            for source in range(start, at):
                labels[label_end] = byte_at(text, source)
                label_end += 1
            labels[label_end] = NEWLINE
            label_end += 1

            start = at = skip_blanks(text, at)
            if (
                byte_at(text, at) == _Q
                and byte_at(text, at + 1) == _I
                and byte_at(text, at + 2) == _D
            ):
                sign, first = sign_at(text, at + 4) if byte_at(text, at + 3) == COLON else (1, at)
                query, at = integer_at(text, first)
                if query < 0 or not _ends_token(byte_at(text, at)):
                    fault = start
                    break
                queries[row] = sign * query
                at = skip_blanks(text, at)

            while not _ends_token(byte_at(text, at)):
                start = at
                index, at = integer_at(text, at)
                value = np.nan
                if index >= 0 and byte_at(text, at) == COLON:
                    value, at = number_at(text, at + 1)
                if np.isnan(value) or not _ends_token(byte_at(text, at)):
                    fault = start
                    break
                indices[entry], values[entry] = index, value
                entry += 1
                at = skip_blanks(text, at)
            if fault >= 0:
                break
            lines[row], ends[row + 1] = line, entry
            row += 1
        while byte_at(text, at) != NEWLINE:
            at += 1
        at += 1
    return fault, row, label_end


_OUTPUTS = map(array_of, (types.float64, *[types.int64] * 4, types.uint8))
_compiled = CachedKernel(_scan, (TEXT, *_OUTPUTS), numerals)
