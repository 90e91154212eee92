"""LIBSVM text: `label qid:query index:value index:value ... # comment`."""

import functools
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from reprlib import repr as brief
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.core.system.prefetch import on_all_cores
from adaprox.data.cells import Column, as_cells
from adaprox.data.features.hashing import hash_columns
from adaprox.data.files import byte_blocks, empty_file, find_encoding, stored_size, text_blocks
from adaprox.data.limits import MAX_FEATURES, check_entries
from adaprox.data.readers.arrays import first_non_finite_row
from adaprox.data.readers.scanners.plain_libsvm import NO_QUERY, Scanned, scan_plain

SMALL_FILE = 2**25  # bytes
# The files of extreme classification start with their numbers of rows, features and labels.
_SIZES = re.compile(rb"[ \t]*(\d+)[ \t]+\d+[ \t]+\d+[ \t]*\n")
_FAULTS = {
    r"qid.*": "is not a query, which is `qid:` and a whole number, right after the label",
    r"\d+:?": "is cut off: a feature is `index:value`",
    r"\d+:[-+]?(nan|inf|infinity)": "is not a finite number",
    r"-\d+:.*": "has a negative index",
    r"\d{19,}:.*": "has an index past the limit of 2^63 - 2",
    r"\d+:.*": "has a value that is not a number",
    r".*": "is not `index:value`",
}


class Rows(NamedTuple):
    """Rows of a file. Column i of the features holds index i, unless they are hashed."""

    features: sparse.csr_array
    labels: Column
    queries: np.ndarray | None
    blank_lines: np.ndarray  # that were skipped


class Options(NamedTuple):
    encoding: str | None = None
    hash_bits: int | None = None
    multilabel: bool = False  # a line of spaces is then a row with no label and no feature


def is_multilabel(path: Path, encoding: str | None) -> bool:
    """Whether one of the first rows has several labels."""
    _, text = next(text_blocks(path, find_encoding(path, encoding)), (0, ""))
    return bool(re.search(r"(?m)^[ \t]*[^\s:#,]+,[^\s:]*\s", text))


def read_blocks(path: Path, options: Options) -> Iterator[Rows]:
    """The file's rows, about a megabyte of text at a time."""
    blocks = byte_blocks(path, find_encoding(path, options.encoding))
    _, head = next(blocks, (1, b"\n"))
    sizes = _SIZES.match(head)
    promised, is_small = int(sizes[1]) if sizes else None, stored_size(path) < SMALL_FILE
    parse = functools.partial(_parse, path, options, promised is not None, is_small)
    has_queries, count = None, 0
    for rows in on_all_cores(parse, chain([(1, b"#" + head if sizes else head)], blocks)):
        if rows is None:
            continue
        is_query = np.asarray(rows.queries) != NO_QUERY
        has_queries = is_query[0] if has_queries is None else has_queries
        if (is_odd := is_query != has_queries).any():
            raise InputError(f"{rows.labels.place(is_odd.argmax())}: only some rows have a `qid:`")
        count += len(rows.labels)
        yield rows if has_queries else rows._replace(queries=None)
    if has_queries is None:
        raise empty_file(path)
    if promised not in (None, count):
        raise InputError(f"{path}, line 1: it promises {promised:,} rows, but {count:,} follow")


def _parse(
    path: Path, options: Options, is_counted: bool, is_small: bool, block: tuple[int, bytes]
) -> Rows | None:
    """With `is_counted`, the file says how many rows it has, and an empty line is one."""
    first_line, content = block
    if not content.isascii():
        # No-break spaces come with copied text, and byte-order marks with joined files.
        content = re.sub("[\xa0\ufeff]", " ", content.decode()).encode()
    scanned: Scanned | int | None = scan_plain(content) if is_small else None
    if scanned is None:
        from adaprox.data.readers.scanners.any_libsvm import scan  # Numba is slow to import

        scanned = scan(content)
    if isinstance(scanned, int):
        line = first_line + content.count(b"\n", 0, scanned)
        raise InputError(f"{path}, line {line}: {_explain(content[scanned:].decode())}")
    parts, lines, queries, names = scanned
    cells = as_cells(names.decode().split("\n")[:-1])
    labels = Column(cells, str(path), first_line + lines, holds_lists=True)
    is_blank = labels.equals("") & (np.diff(parts[2]) == 0) & (queries == NO_QUERY)
    if is_blank.any() and (options.multilabel or is_counted):
        has_spaces = np.array(list(map(bool, content.split(b"\n"))))[lines]
        is_blank &= ~has_spaces & (not is_counted)
    if is_blank.all():
        return None
    if is_blank.any():
        labels, queries = labels[~is_blank], queries[~is_blank]
        parts = *parts[:2], parts[2][np.append(True, ~is_blank)]
    features = _features(parts, labels, options.hash_bits)
    return Rows(features, labels, queries, first_line + lines[is_blank])


def read(path: Path, options: Options) -> Rows:
    # Byte arrays grow in place, where joining the blocks would hold the matrix twice.
    values, indices = bytearray(), bytearray()
    lengths, cells, lines, queries, blanks = [np.zeros(1, np.int32)], [], [], [], []
    width = 0
    dtype: np.dtype = np.dtype(np.float32)
    for block in read_blocks(path, options):
        if block.features.dtype.itemsize > dtype.itemsize:
            values, dtype = bytearray(np.frombuffer(values, dtype).astype(float)), np.dtype(float)
        values += block.features.data.astype(dtype, copy=False).data
        indices += block.features.indices.data
        check_entries(len(indices) // 4, f"{path}: the features", "stream the file")
        lengths.append(np.diff(block.features.indptr))
        width = max(width, block.features.shape[1])
        cells.append(block.labels.cells)
        lines.append(np.asarray(block.labels.lines))
        blanks.append(block.blank_lines[block.blank_lines < lines[-1][-1]])
        queries += [] if block.queries is None else [block.queries]
    ends = np.concatenate(lengths).cumsum(dtype=np.int32)
    parts = np.frombuffer(values, dtype), np.frombuffer(indices, np.int32), ends
    return Rows(
        sparse.csr_array(parts, shape=(len(ends) - 1, width)),
        replace(block.labels, cells=pa.concat_arrays(cells), lines=np.concatenate(lines)),
        np.concatenate(queries) if queries else None,
        np.concatenate(blanks),
    )


def select_columns(matrix: sparse.csr_array, first: int, count: int) -> sparse.csr_array:
    """`count` columns from `first` on, padded if the matrix is narrower. Consumes the matrix."""
    if matrix.shape[1] > first + count or matrix.indices.min(initial=first) < first:
        matrix = matrix[:, first : first + count]
    else:
        matrix.indices -= first
    parts = matrix.data, matrix.indices, matrix.indptr
    return sparse.csr_array(parts, shape=(matrix.shape[0], count))


def _features(parts: tuple, labels: Column, hash_bits: int | None) -> sparse.csr_array:
    values, indices, ends = parts
    shape = (len(labels), int(indices.max(initial=0)) + 1)
    if hash_bits:
        matrix = hash_columns(sparse.csr_array(parts, shape=shape), hash_bits)
    elif shape[1] > MAX_FEATURES:
        entry = np.argmax(indices >= MAX_FEATURES)
        raise InputError(
            f"{labels.place(int(np.searchsorted(ends, entry, side='right')) - 1)}: the index "
            f"{indices[entry]} is past the limit of {MAX_FEATURES:,} features; "
            "set `hash_bits: 22` to hash the indices"
        )
    else:
        matrix = sparse.csr_array((values, indices.astype(np.int32), ends.astype(np.int32)), shape)
        matrix.sum_duplicates()
    if (row := first_non_finite_row(matrix)) is not None:
        raise InputError(f"{labels.place(row)}: a value is too large for float32")
    return matrix


def _explain(rest: str) -> str:
    """What is wrong with the token that starts this text."""
    token = re.split("[ \t\n#]", rest, maxsplit=1)[0]
    cause = next(cause for form, cause in _FAULTS.items() if re.fullmatch(form, token.lower()))
    return f"{brief(token)} {cause}"
