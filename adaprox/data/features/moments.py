"""The mean and the deviation of numbers that come in blocks, one set for each column."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from adaprox.core.errors import InputError

# A deviation that is a smaller share of the mean is rounding, as between 0.1 + 0.2 and 0.3.
FLOAT32_ROUNDING, FLOAT64_ROUNDING = 2.0**-23, 2.0**-44


@dataclass
class ColumnMoments:
    """Sums are taken from one of the column's own values, so that no offset cancels in them.

    The deviation of a constant column is exactly 0.
    """

    # The origin; the sums of 1, x and x²; and 1 if some value is too fine for float32.
    sums: np.ndarray = field(default_factory=lambda: np.zeros((5, 1)))

    def add(self, values: np.ndarray, columns: Any = None, weights: Any = 1.0) -> Self:
        """Each value belongs to its entry of `columns`, by default to the first."""
        columns = np.zeros(len(values), np.intp) if columns is None else columns.astype(np.intp)
        self.widen(columns.max(initial=0) + 1)
        origin, count, total, squares, is_fine = self.sums
        is_first = count[columns] == 0
        origin[columns[is_first]] = values[is_first]
        with np.errstate(over="ignore", invalid="ignore"):
            is_fine[columns[values != values.astype(np.float32)]] = 1
            shifts = values - origin[columns]
            np.add.at(count, columns, np.broadcast_to(weights, shifts.shape).astype(float))
            np.add.at(total, columns, weights * shifts)
            np.add.at(squares, columns, weights * shifts**2)
        return self

    def widen(self, width: int) -> None:
        if (gain := width - self.sums.shape[1]) > 0:
            self.sums = np.pad(self.sums, [(0, 0), (0, gain)])

    def __getitem__(self, columns: Any) -> "ColumnMoments":
        return ColumnMoments(self.sums[:, columns])

    @property
    def count(self) -> np.ndarray:
        return self.sums[1]

    @property
    def rounding(self) -> np.ndarray:
        return np.where(self.sums[4], FLOAT64_ROUNDING, FLOAT32_ROUNDING)

    def summary(self, rows: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The means and the deviations. With `rows`, zeros make each column up to so many."""
        origin, count, total, squares, _ = self.sums
        if not np.isfinite(squares).all():
            raise InputError("a column's values are too large to be squared; scale it down")
        mean = origin + total / count
        deviation = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
        if rows:
            share = count / rows
            deviation = np.sqrt(share) * np.hypot(deviation, np.sqrt(1 - share) * mean)
            mean = share * mean
        return mean, np.where(deviation > self.rounding * abs(mean), deviation, 0)

    def of_first(self) -> tuple[float, float]:
        """The mean and the deviation, where there is one column."""
        [mean], [deviation] = self.summary()
        return float(mean), float(deviation)
