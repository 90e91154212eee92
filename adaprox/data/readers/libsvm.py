"""LIBSVM text: `label qid:query index:value index:value ... # comment`."""

import functools
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from reprlib import repr as brief
from typing import NamedTuple

import numpy as np
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.core.system.threads import on_all_cores
from adaprox.data.cells import Column, as_cells
from adaprox.data.features.hashing import hash_columns
from adaprox.data.files import empty_file
from adaprox.data.limits import MAX_FEATURES
from adaprox.data.readers.sparse_rows import SparseRows, byte_blocks, joined, summed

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


class ReadingOptions(NamedTuple):
    encoding: str | None = None
    hash_bits: int | None = None
    multilabel: bool = False  # a line of spaces is then a row with no label and no feature


def is_multilabel(path: Path, encoding: str | None) -> bool:
    """Whether one of the first rows has several labels."""
    _, text = next(byte_blocks(path, encoding), (0, b""))
    return bool(re.search(rb"(?m)^[ \t]*[^\s:#,]+,[^\s:]*\s", text))


def read_blocks(path: Path, options: ReadingOptions) -> Iterator[SparseRows]:
    """The file's rows, about a megabyte of text at a time."""
    blocks = byte_blocks(path, options.encoding)
    _, head = next(blocks, (1, b"\n"))
    sizes = _SIZES.match(head)
    promised = int(sizes[1]) if sizes else None
    parse = functools.partial(_parse, path, options, promised is not None)
    has_queries, count = None, 0
    for parsed in on_all_cores(parse, chain([(1, b"#" + head if sizes else head)], blocks)):
        if parsed is None:
            continue
        rows, is_query = parsed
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
    path: Path, options: ReadingOptions, is_counted: bool, block: tuple[int, bytes]
) -> tuple[SparseRows, np.ndarray] | None:
    """The rows, and which have a query. If the file `is_counted`, an empty line is a row."""
    from adaprox.data.readers.scanners.libsvm_text import NO_QUERY, scan  # Numba is slow to import

    first_line, content = block
    if isinstance(scanned := scan(content), int):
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
    return SparseRows(features, labels, first_line + lines[is_blank], queries), queries != NO_QUERY


def read(path: Path, options: ReadingOptions) -> SparseRows:
    return joined(list(read_blocks(path, options)))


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
        return summed(hash_columns(sparse.csr_array(parts, shape=shape), hash_bits), labels)
    if shape[1] > MAX_FEATURES:
        entry = np.argmax(indices >= MAX_FEATURES)
        raise InputError(
            f"{labels.place(int(np.searchsorted(ends, entry, side='right')) - 1)}: the index "
            f"{indices[entry]} is past the limit of {MAX_FEATURES:,} features; "
            "set `hash_bits: 22` to hash the indices"
        )
    matrix = sparse.csr_array((values, indices.astype(np.int32), ends.astype(np.int32)), shape)
    return summed(matrix, labels)


def _explain(rest: str) -> str:
    """What is wrong with the token that starts this text."""
    token = re.split("[ \t\n#]", rest, maxsplit=1)[0]
    cause = next(cause for form, cause in _FAULTS.items() if re.fullmatch(form, token.lower()))
    return f"{brief(token)} {cause}"
