"""The usual LIBSVM text, by Arrow. A small file is read before Numba would have loaded."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from adaprox.data.records import narrowed

NO_QUERY = -(2**63)

_NEWLINE, _SPACE = b"\n "
_AS_PAIRS = (
    csv.ReadOptions(column_names=["index", "value"], use_threads=False, block_size=2**22),
    csv.ParseOptions(delimiter=":", quote_char=False),
    csv.ConvertOptions(column_types={"index": pa.uint32(), "value": pa.float64()}, null_values=[]),
)


class Scanned(NamedTuple):
    """A blank line is a row too."""

    matrix: tuple[np.ndarray, np.ndarray, np.ndarray]  # CSR: the values, indices and ends
    lines: np.ndarray  # from 0
    queries: np.ndarray
    labels: bytes  # each followed by a line feed


def scan_plain(content: bytes) -> Scanned | None:
    """None if the text has a comment, a tab, a query or a fault."""
    text = np.frombuffer(content, np.uint8)
    gaps = np.flatnonzero(text <= _SPACE)
    ends_line = text[gaps] == _NEWLINE
    lasts = np.flatnonzero(ends_line)
    starts = np.append(0, gaps[lasts[:-1]] + 1)
    lengths = gaps[np.append(0, lasts[:-1] + 1)] + 1 - starts  # of each label with its gap
    in_labels = np.repeat(starts - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())

    pairs = bytearray(content.replace(b" ", b"\n"))
    labels = np.frombuffer(pairs, np.uint8)[in_labels].tobytes()
    np.frombuffer(pairs, np.uint8)[in_labels] = _NEWLINE
    is_odd = b":" in labels or b"#" in labels or labels.count(b"\n") < len(lasts)
    if is_odd or pairs.translate(None, b"0123456789:.eE+-\n"):
        return None
    try:
        table = csv.read_csv(pa.py_buffer(pairs), *_AS_PAIRS)
    except pa.ArrowInvalid:
        return None
    starts_pair = ~ends_line & (np.diff(gaps, append=len(text)) > 1)
    values = narrowed(table["value"].to_numpy().copy())
    ends = np.append(0, starts_pair.cumsum()[lasts])
    matrix = values, table["index"].to_numpy().astype(np.int64), ends
    return Scanned(matrix, np.arange(len(lasts)), np.full(len(lasts), NO_QUERY), labels)
