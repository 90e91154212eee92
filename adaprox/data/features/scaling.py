"""Frees the columns of a matrix from their units, and keeps a sparse one sparse."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.data.records import Matrix


@dataclass
class Moments:
    """Of each column's non-zeros, over blocks of rows."""

    rows: int = 0
    sums: np.ndarray = field(default_factory=lambda: np.zeros((3, 0)))  # of 1, x and x²

    def add(self, matrix: Matrix) -> Self:
        width = max(matrix.shape[1], self.sums.shape[1])
        self.sums = np.pad(self.sums, [(0, 0), (0, width - self.sums.shape[1])])
        step = max(2**23 * matrix.shape[0] // max(matrix.size, 1), 1)
        for first in range(0, matrix.shape[0], step):
            block = sparse.csr_array(matrix[first : first + step])
            values = block.data.astype(float)
            for total, terms in zip(self.sums, (values != 0, values, values**2), strict=True):
                total += np.bincount(block.indices, terms, width)
        self.rows += matrix.shape[0]
        return self


@dataclass(frozen=True)
class Scaling:
    """A column that is set in over half the rows is standardised, which at most doubles it.

    Any other is divided by the root mean square of its non-zeros.
    """

    columns: np.ndarray  # ascending: those that training saw
    offsets: np.ndarray
    units: np.ndarray

    @classmethod
    def fit(cls, moments: Moments) -> Self:
        columns = np.flatnonzero(moments.sums[0])
        count, total, squares = moments.sums[:, columns]
        size, mean = np.sqrt(squares / count), total / moments.rows
        deviation = np.sqrt(np.maximum(squares / moments.rows - mean**2, 0))
        is_full = count > moments.rows / 2
        units = np.where(is_full & (deviation > 1e-7 * size), deviation, size)
        return cls(columns, np.where(is_full, mean, 0), units)

    def grown(self, matrix: Matrix) -> Self:
        """With the columns that are new in `matrix`. Earlier rows had 0 there, which stays 0."""
        count, _, squares = Moments().add(matrix).sums
        new = np.setdiff1d(np.flatnonzero(count), self.columns)
        order = np.argsort(columns := np.append(self.columns, new))
        units = np.append(self.units, np.sqrt(squares[new] / count[new]))
        return type(self)(columns[order], np.pad(self.offsets, (0, len(new)))[order], units[order])

    def transform(self, matrix: Matrix) -> Matrix:
        offsets, units = np.zeros(matrix.shape[1]), np.ones(matrix.shape[1])
        offsets[self.columns], units[self.columns] = self.offsets, self.units
        with np.errstate(over="ignore"):
            if isinstance(matrix, np.ndarray):
                scaled = ((matrix - offsets) / units).astype(np.float32)
            else:
                if len(full := np.flatnonzero(offsets)):
                    row = sparse.csr_array(
                        (offsets[full], full.astype(np.int32), np.array([0, len(full)], np.int32)),
                        (1, len(offsets)),
                    )
                    matrix = matrix - row[np.zeros(matrix.shape[0], np.int32)]
                values = (matrix.data / units[matrix.indices]).astype(np.float32)
                scaled = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
        if not np.isfinite(scaled if isinstance(scaled, np.ndarray) else scaled.data).all():
            raise InputError("a value is too large for float32 once scaled as in training")
        return scaled
