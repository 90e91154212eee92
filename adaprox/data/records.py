"""What readers give: rows whose inputs and labels are not yet encoded."""

from dataclasses import dataclass, replace
from difflib import get_close_matches
from reprlib import repr as brief
from typing import Self, TypeAlias

import numpy as np
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.data.cells import Column, fold

Matrix: TypeAlias = np.ndarray | sparse.csr_array


@dataclass(frozen=True)
class Table:
    """Columns of equal length, by name."""

    columns: dict[str, Column]
    source: str

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, rows: np.ndarray) -> Self:
        return replace(self, columns={name: cells[rows] for name, cells in self.columns.items()})

    def column(self, name: str) -> Column:
        if name not in self.columns:
            raise InputError(f"{self.source}: no column {name!r}, which the training file had")
        return self.columns[name]

    def find(self, name: str) -> str:
        """The table's name for a column that a config names."""
        if fold(name) in self.columns:
            return fold(name)
        close = get_close_matches(fold(name), self.columns, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {brief(list(self.columns))}"
        raise InputError(f"{self.source}: no column {name!r}; {hint}")


@dataclass(frozen=True)
class Indicators:
    """Whether each row has each of several labels."""

    names: tuple[str, ...]
    matrix: np.ndarray
    source: str

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return replace(self, matrix=self.matrix[rows])


@dataclass(frozen=True)
class Records:
    """The rows of one file, and notes for the user on how it was read."""

    source: str
    inputs: Matrix | Table
    labels: Column | Indicators | None = None
    queries: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def __getitem__(self, rows: np.ndarray) -> Self:
        labels = None if self.labels is None else self.labels[rows]
        queries = None if self.queries is None else self.queries[rows]
        return replace(self, inputs=self.inputs[rows], labels=labels, queries=queries)
