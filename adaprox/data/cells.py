"""A column of cells as a file spelt them, and what people mean by a spelling."""

import math
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from reprlib import repr as brief
from typing import Self

import numpy as np

from adaprox.core.errors import InputError

STRING = np.dtypes.StringDType()
FLOAT32_MAX = float(np.finfo(np.float32).max)
MISSING = frozenset({"", "?", "-", ".", "na", "n/a", "#n/a", "nan", "null", "none"})

_NUMBER = r"[-+]?(inf(inity)?|(?=\{0}?\d)([1-9]\d?\d?([{1} ']\d\d\d)+|\d*)(\{0}\d*)?(e[-+]?\d+)?)"
_NUMBERS = {".": re.compile(_NUMBER.format(".", ",")), ",": re.compile(_NUMBER.format(",", "."))}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}

# Ideographs and kana are a word each, since no spaces part them. \w lacks Indic vowel signs.
_UNSPACED = r"\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"(?:[^\W{_UNSPACED}]+|[\u0900-\u0963\u0970-\u0eff])+|[{_UNSPACED}]")


def fold(text: str) -> str:
    """The text without the differences of case, spacing and Unicode form that mean nothing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("−", "-").split())


def split_words(text: str) -> list[str]:
    return _WORD.findall(fold(text))


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """The number in a cell that uses this decimal mark and may group its thousands."""
    cell = fold(cell)
    return float(cell.translate(_TO_PLAIN[decimal])) if _NUMBERS[decimal].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


@dataclass(frozen=True)
class Column:
    """Cells, and where each came from."""

    cells: np.ndarray
    source: str
    lines: np.ndarray | None = None  # None where the source is an array
    name: str = ""
    decimal: str = "."
    holds_lists: bool = False  # whether commas part several labels in a cell

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray) -> Self:
        lines = None if self.lines is None else self.lines[rows]
        return replace(self, cells=self.cells[rows], lines=lines)

    @property
    def origin(self) -> str:
        return f"{self.source}, column {self.name!r}" if self.name else self.source

    def place(self, row: int) -> str:
        position = f"row {row}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {position}" + (f", column {self.name!r}" if self.name else "")

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {brief(self.cells[row])} {cause}")

    @cached_property
    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The distinct cells in order of appearance, and each row's position among them."""
        cells = self.cells.tolist()
        positions = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
        return list(positions), np.fromiter(map(positions.get, cells), np.int32, len(cells))

    @cached_property
    def plain_numbers(self) -> np.ndarray | None:
        """The cells as numbers if each is empty or as a program writes one: the fast case."""
        if self.decimal == ".":
            with suppress(ValueError), np.errstate(over="ignore"):
                self.cells[:100][self.cells[:100] != ""].astype(np.float64)  # to fail early
                if (np.strings.find(self.cells, "_") < 0).all():  # Python reads 1_2 as 12
                    return np.where(self.cells == "", "nan", self.cells).astype(np.float64)
        return None

    def numbers(self, remedy: str = "") -> np.ndarray:
        """The cells as float64, with NaN for the missing. Any other cell is refused."""
        values = self.plain_numbers
        if values is None:
            cells, codes = self.distinct
            parsed = [
                math.nan if fold(cell) in MISSING else parse_number(cell, self.decimal)
                for cell in cells
            ]
            if None in parsed:
                row = int(np.argmax(codes == parsed.index(None)))
                mark = f" with {self.decimal!r} as `decimal`" if is_number(self.cells[row]) else ""
                raise self.error(row, f"is not a number{mark}{remedy}")
            values = np.array(parsed)[codes]
        self.refuse(np.abs(values) > FLOAT32_MAX, "is infinite or too large for float32")
        return values

    def refuse(self, is_bad: np.ndarray, cause: str) -> None:
        """Raise for the first bad row, if there is one."""
        if is_bad.any():
            raise self.error(int(is_bad.argmax()), cause)
