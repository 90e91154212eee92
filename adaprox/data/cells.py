"""A column of cells as a file spelt them."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from reprlib import repr as brief
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adaprox.core.errors import InputError
from adaprox.data.spelling import MISSING, NO_NUMBER, currency_of, fold, is_amount, parse_amount

FLOAT32_MAX = float(np.finfo(np.float32).max)
_LINE_BITS = 40  # above these, a line's number says which file it is in


def as_cells(texts: Any) -> pa.Array:
    """Strings, or the values of a NumPy array as it prints them."""
    if isinstance(texts, np.ndarray):
        texts = texts.astype(np.dtypes.StringDType()).tolist()
    return pa.array(texts, pa.large_string())


def coded_if_recurring(cells: pa.ChunkedArray) -> pa.Array:
    """Trimmed; and if they recur, coded by their distinct values in order of appearance."""
    if len((sample := cells[:2000]).unique()) >= len(sample) / 4:
        return pc.utf8_trim_whitespace(cells.combine_chunks())
    coded = cells.dictionary_encode().combine_chunks()
    return pc.utf8_trim_whitespace(coded.dictionary).dictionary_encode().take(coded.indices)


@dataclass(frozen=True)
class Column:
    """Cells, and where each came from."""

    cells: pa.Array  # strings; or, where they recur, their codes
    source: str
    lines: np.ndarray | None = None  # None where the source is an array
    name: str = ""
    decimal: str = "."
    holds_lists: bool = False  # whether commas part several labels in a cell
    files: tuple[str, ...] = ()  # if it joins several
    unit: str = "line"  # what `lines` counts
    is_index: bool = False  # of the DataFrame that was saved
    fault: str = ""  # what it holds that cannot be read; its cells are then empty

    @classmethod
    def joined(cls, parts: Sequence["Column"]) -> "Column":
        """The same column of several files."""
        first = parts[0]
        cells = pa.concat_arrays([part._with_decimal(first.decimal) for part in parts])
        lines = [
            (np.arange(len(part)) if part.lines is None else part.lines) + (i << _LINE_BITS)
            for i, part in enumerate(parts)
        ]
        files, unit = (
            tuple(part.source for part in parts),
            "row" if first.lines is None else first.unit,
        )
        return replace(
            first,
            cells=cells,
            source=" + ".join(files),
            lines=np.concatenate(lines),
            files=files,
            unit=unit,
            fault=max(part.fault for part in parts),
        )

    def _with_decimal(self, mark: str) -> pa.Array:
        if mark == self.decimal:
            return self.strings
        cells, codes = self.distinct
        swap = str.maketrans(".,", ",.")
        respelt = [x if parse_amount(x, self.decimal) is None else x.translate(swap) for x in cells]
        return as_cells(respelt).take(codes)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray) -> Self:
        lines = None if self.lines is None else self.lines[rows]
        cells = self.cells.filter(rows) if rows.dtype == bool else self.cells.take(rows)
        if isinstance(cells, pa.DictionaryArray):
            used = cells.indices.dictionary_encode()
            cells = pa.DictionaryArray.from_arrays(
                used.indices, cells.dictionary.take(used.dictionary)
            )
        return replace(self, cells=cells, lines=lines)

    @property
    def strings(self) -> pa.Array:
        return self.cells.cast(pa.large_string())

    def _by_cell(self, function: Callable[[pa.Array], pa.Array]) -> np.ndarray:
        """A value for each row. Of coded cells, it is worked out once for each code."""
        if not isinstance(self.cells, pa.DictionaryArray):
            return function(self.cells).to_numpy(zero_copy_only=False)
        return function(self.cells.dictionary).take(self.cells.indices).to_numpy(False)

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """For costly work on these cells that fitting and transforming share."""
        return {}

    def readable(self) -> Self:
        if self.fault:
            raise InputError(f"{self.origin}: {self.fault}; set it to `ignore` under `columns`")
        return self

    @property
    def is_empty(self) -> bool:
        return fold(self.cell(0)) in MISSING and all(fold(x) in MISSING for x in self.distinct[0])

    @property
    def is_missing(self) -> np.ndarray:
        return self._by_cell(lambda cells: pc.is_in(pc.ascii_lower(cells), as_cells(list(MISSING))))

    def cell(self, row: int) -> str:
        return str(self.cells[int(row)].as_py())

    def equals(self, cell: str) -> np.ndarray:
        return self._by_cell(lambda cells: pc.equal(cells, cell))

    @property
    def origin(self) -> str:
        return f"{self.source}, column {self.name!r}" if self.name else self.source

    def place(self, row: int) -> str:
        position = f"{self.source}, row {row}"
        if self.lines is not None:
            file, line = divmod(int(self.lines[row]), 2**_LINE_BITS)
            position = f"{self.files[file] if self.files else self.source}, {self.unit} {line}"
        return position + (f", column {self.name!r}" if self.name else "")

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {brief(self.cell(row))} {cause}")

    @cached_property
    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The distinct cells in order of appearance, and each row's position among them."""
        encoded = self.cells.dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    @cached_property
    def counts(self) -> np.ndarray:
        """How many rows have each distinct cell."""
        return np.bincount(self.distinct[1])

    @cached_property
    def plain_numbers(self) -> np.ndarray | None:
        """The numbers, if each cell is empty or as a program writes one: the fast case."""
        if self.decimal == ".":
            with suppress(pa.ArrowInvalid):
                return self._by_cell(_as_floats)
        return None

    def numbers(self, remedy: str = "") -> np.ndarray:
        """The cells as float64, with NaN for the missing. Any other cell is refused."""
        if (values := self.plain_numbers) is None:
            cells, codes = self.distinct
            parsed = [
                math.nan if fold(cell) in NO_NUMBER else parse_amount(cell, self.decimal)
                for cell in cells
            ]
            if None in parsed:
                row = int(np.argmax(codes == parsed.index(None)))
                mark = f" with {self.decimal!r} as `decimal`" if is_amount(self.cell(row)) else ""
                raise self.error(row, f"is not a number{mark}{remedy}")
            signs = list(map(currency_of, cells))
            if usual := next(filter(None, signs), None):
                is_other = np.array([sign not in (None, usual) for sign in signs])[codes]
                self.refuse(is_other, f"is not in {usual!r}, as the rows before it are")
            values = np.array(parsed)[codes]
        self.refuse(np.abs(values) > FLOAT32_MAX, "is infinite or too large for float32")
        return values

    def refuse(self, is_bad: np.ndarray, cause: str) -> None:
        """Raise for the first bad row, if there is one."""
        if is_bad.any():
            raise self.error(int(is_bad.argmax()), cause)


def _as_floats(cells: pa.Array) -> pa.Array:
    if pc.min(pc.binary_length(cells)).as_py() == 0:
        cells = pc.if_else(pc.equal(cells, ""), None, cells)
    cells[:100].cast(pa.float64())  # to fail early
    return cells.cast(pa.float64())
