"""Frees the columns of a matrix from their units, and keeps a sparse one sparse."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.data.features.moments import ColumnMoments
from adaprox.data.limits import check_entries
from adaprox.data.records import Matrix

BLOCK_ENTRIES = 2**17


@dataclass
class MatrixMoments:
    """Of each column's non-zeros, over blocks of rows."""

    rows: int = 0
    nonzeros: ColumnMoments = field(default_factory=ColumnMoments)

    def add(self, matrix: Matrix) -> Self:
        self.nonzeros.widen(matrix.shape[1])
        for block in _blocks(matrix):
            block.eliminate_zeros()
            self.nonzeros.add(block.data, block.indices)
        self.rows += matrix.shape[0]
        return self

    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns that have a non-zero, and the root mean square of those."""
        columns = np.flatnonzero(self.nonzeros.count)
        return columns, np.hypot(*self.nonzeros[columns].summary())


@dataclass(frozen=True)
class Scaling:
    """A column that is set in over half the rows is standardised, which at most doubles it.

    Any other is divided by the root mean square of its non-zeros.
    """

    columns: np.ndarray  # ascending: those that training saw
    offsets: np.ndarray
    units: np.ndarray

    @classmethod
    def fit(cls, moments: MatrixMoments, may_shift: bool = True) -> Self:
        columns, sizes = moments.sizes()
        seen = moments.nonzeros[columns]
        mean, deviation = seen.summary(moments.rows)
        is_full = (seen.count > moments.rows / 2) & may_shift
        units = np.where(is_full & (deviation > 0), deviation, sizes)
        return cls(columns, np.where(is_full, mean, 0), units)

    def grown(self, matrix: Matrix) -> Self:
        """With the columns that are new in `matrix`. Earlier rows had 0 there, which stays 0."""
        found, sizes = MatrixMoments().add(matrix).sizes()
        is_new = np.isin(found, self.columns, invert=True)
        order = np.argsort(columns := np.append(self.columns, found[is_new]))
        offsets = np.pad(self.offsets, (0, is_new.sum()))
        return type(self)(
            columns[order], offsets[order], np.append(self.units, sizes[is_new])[order]
        )

    def by_column(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and the units."""
        if width not in self._by_width:
            offsets, units = self._by_width[width] = np.zeros(width), np.ones(width)
            offsets[self.columns], units[self.columns] = self.offsets, self.units
        return self._by_width[width]

    @cached_property
    def _by_width(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Each block of a streamed file would else pay for the whole width."""
        return {}

    def transform(self, matrix: Matrix) -> Matrix:
        if not isinstance(matrix, np.ndarray):
            return self.to_sparse(matrix)
        offsets, units = self.by_column(matrix.shape[1])
        with np.errstate(over="ignore"):
            return _finite(((matrix - offsets) / units).astype(np.float32))

    def to_sparse(self, matrix: Matrix) -> sparse.csr_array:
        """A block at a time, so that only the result takes memory."""
        offsets, units = self.by_column(matrix.shape[1])
        full = self.columns[self.offsets != 0].astype(np.int32)
        row = sparse.csr_array(
            (offsets[full], full, np.array([0, len(full)], np.int32)), (1, len(offsets))
        )
        values, indices, lengths = bytearray(), bytearray(), [np.zeros(1, np.int32)]
        for block in _blocks(matrix):
            if len(full):
                block = block - row[np.zeros(block.shape[0], np.int32)]
            with np.errstate(over="ignore"):
                values += _finite((block.data / units[block.indices]).astype(np.float32)).data
            indices += block.indices.astype(np.int32).data
            lengths.append(np.diff(block.indptr))
            check_entries(len(values) // 4, "the scaled features", "take fewer rows at a time")
        ends = np.concatenate(lengths).cumsum(dtype=np.int32)
        parts = np.frombuffer(values, np.float32), np.frombuffer(indices, np.int32), ends
        return sparse.csr_array(parts, matrix.shape)


def _blocks(matrix: Matrix) -> Iterator[sparse.csr_array]:
    step = max(BLOCK_ENTRIES * matrix.shape[0] // max(matrix.size, 1), 1)
    for first in range(0, matrix.shape[0], step):
        block = sparse.csr_array(matrix[first : first + step], copy=True)
        block.sum_duplicates()
        yield block


def _finite(scaled: np.ndarray) -> np.ndarray:
    if not np.isfinite(scaled).all():
        raise InputError("a value is too large for float32 once scaled as in training")
    return scaled
