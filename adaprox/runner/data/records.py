"""What readers give: rows whose inputs and labels are not yet encoded."""

from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from scipy import sparse

from adaprox.runner.data.cells import Column
from adaprox.runner.errors import InputError

Matrix: TypeAlias = np.ndarray | sparse.csr_array


@dataclass(frozen=True)
class Table:
    """Named columns of strings, and the line on which each row starts."""

    names: tuple[str, ...]
    cells: np.ndarray
    source: str
    lines: np.ndarray
    decimal: str = "."

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def column(self, name: str) -> Column:
        if name not in self.names:
            raise InputError(f"{self.source}: no column {name!r}, which the training file had")
        cells = self.cells[:, self.names.index(name)]
        return Column(cells, self.source, self.lines, name, self.decimal)


@dataclass(frozen=True)
class Indicators:
    """Whether each row has each of several labels."""

    names: tuple[str, ...]
    matrix: np.ndarray
    source: str

    def __len__(self) -> int:
        return len(self.matrix)


@dataclass(frozen=True)
class Records:
    source: str
    inputs: Matrix | Table
    labels: Column | Indicators | None = None
    queries: np.ndarray | None = None
    notes: tuple[str, ...] = ()
