"""What the readers of LIBSVM's and Vowpal Wabbit's text share."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.data.cells import Column
from adaprox.data.limits import check_entries
from adaprox.data.readers.arrays import first_non_finite_row
from adaprox.data.text import find_encoding, text_blocks


class SparseRows(NamedTuple):
    """Rows of a file. Column i of the features holds index i, unless they are hashed."""

    features: sparse.csr_array
    labels: Column
    blank_lines: np.ndarray  # that were skipped
    queries: np.ndarray | None = None
    weights: Column | None = None

    @property
    def size(self) -> int:
        return int(self.features.data.nbytes + self.features.indices.nbytes) + len(self.labels)


def byte_blocks(path: Path, encoding: str | None) -> Iterator[tuple[int, bytes]]:
    """Runs of lines in UTF-8, each with the number of its first."""
    for first, text in text_blocks(path, find_encoding(path, encoding)):
        # No-break spaces come with copied text, and byte-order marks with joined files.
        yield first, (text if text.isascii() else re.sub(r"[^\S\n]|\ufeff", " ", text)).encode()


def summed(matrix: sparse.csr_array, labels: Column) -> sparse.csr_array:
    """With one entry for a feature that a row repeats."""
    matrix.sum_duplicates()
    if (row := first_non_finite_row(matrix)) is not None:
        raise InputError(f"{labels.place(row)}: a value is too large for float32")
    return matrix


def joined(blocks: Sequence[SparseRows]) -> SparseRows:
    matrices, labels, blanks, queries, weights = zip(*blocks, strict=True)
    subject = f"{labels[0].source}: the features"
    check_entries(sum(matrix.nnz for matrix in matrices), subject, "stream the file")
    width, lines = max(x.shape[1] for x in matrices), np.concatenate([x.lines for x in labels])
    for matrix in matrices:
        matrix.resize((matrix.shape[0], width))

    def column(parts: Sequence[Column]) -> Column:
        return replace(parts[0], cells=pa.concat_arrays([x.cells for x in parts]), lines=lines)

    blank_lines = np.concatenate(blanks)
    return SparseRows(
        sparse.vstack(matrices, format="csr"),
        column(labels),
        blank_lines[blank_lines < lines.max(initial=0)],
        None if queries[0] is None else np.concatenate(queries),
        None if weights[0] is None else column(weights),
    )
