"""Frees the columns of a matrix from their units, and keeps a sparse one sparse."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.data.limits import check_entries
from adaprox.data.records import Matrix

BLOCK_ENTRIES = 2**17


@dataclass
class Moments:
    """Of each column's non-zeros, over blocks of rows."""

    rows: int = 0
    sums: np.ndarray = field(default_factory=lambda: np.zeros((3, 0)))  # of 1, x and x²

    def add(self, matrix: Matrix) -> Self:
        if (gain := matrix.shape[1] - self.sums.shape[1]) > 0:
            self.sums = np.pad(self.sums, [(0, 0), (0, gain)])
        for block in _blocks(matrix):
            columns, values = block.indices.astype(np.intp), block.data.astype(float)
            terms = (values != 0).astype(float), values, values**2
            for total, term in zip(self.sums, terms, strict=True):
                np.add.at(total, columns, term)
        self.rows += matrix.shape[0]
        return self


@dataclass
class RunningMoments:
    """Of numbers that come in blocks. Sums are from the first one, so that no offset cancels."""

    origin: float | None = None
    count: float = 0
    total: float = 0
    squares: float = 0

    def add(self, values: np.ndarray, weights: np.ndarray | float = 1.0) -> None:
        if len(values):
            self.origin = float(values[0]) if self.origin is None else self.origin
            shifts = values - self.origin
            self.count += np.broadcast_to(weights, values.shape).sum(dtype=float)
            self.total += np.sum(weights * shifts)
            self.squares += np.sum(weights * shifts**2)

    @property
    def mean(self) -> float:
        return float((self.origin or 0) + self.total / self.count)

    @property
    def deviation(self) -> float:
        return float(max(self.squares / self.count - (self.total / self.count) ** 2, 0) ** 0.5)


@dataclass(frozen=True)
class Scaling:
    """A column that is set in over half the rows is standardised, which at most doubles it.

    Any other is divided by the root mean square of its non-zeros.
    """

    columns: np.ndarray  # ascending: those that training saw
    offsets: np.ndarray
    units: np.ndarray

    @classmethod
    def fit(cls, moments: Moments, may_shift: bool = True) -> Self:
        columns = np.flatnonzero(moments.sums[0])
        count, total, squares = moments.sums[:, columns]
        size, mean = np.sqrt(squares / count), total / moments.rows
        deviation = np.sqrt(np.maximum(squares / moments.rows - mean**2, 0))
        is_full = (count > moments.rows / 2) & may_shift
        units = np.where(is_full & (deviation > 1e-7 * size), deviation, size)
        return cls(columns, np.where(is_full, mean, 0), units)

    def grown(self, matrix: Matrix) -> Self:
        """With the columns that are new in `matrix`. Earlier rows had 0 there, which stays 0."""
        count, _, squares = Moments().add(matrix).sums
        new = np.setdiff1d(np.flatnonzero(count), self.columns)
        order = np.argsort(columns := np.append(self.columns, new))
        units = np.append(self.units, np.sqrt(squares[new] / count[new]))
        return type(self)(columns[order], np.pad(self.offsets, (0, len(new)))[order], units[order])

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
