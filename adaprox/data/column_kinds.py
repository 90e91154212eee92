"""Guessing what a column of a table holds."""

import re

import numpy as np

from adaprox.data.cells import MISSING, Column, fold, is_number, split_words
from adaprox.data.data_keys import ColumnKind

_IDENTIFIER = re.compile(r"(.*[ _])?id|index|unnamed 1")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{4}}([-/.]\d\d?){{2}}|(\d\d?[-/.]){{2}}\d{{4}}|(\d\d?/){{2}}\d\d"
    rf"|(\d\d?[ -]{_MONTH}|{_MONTH} \d\d?,?)[ -]\d{{4}})([ t]\d\d?:[-+\d:. apmz]+)?"
)


def reason_to_ignore(column: Column) -> str | None:
    """What the column holds, if that says nothing about rows still to come."""
    if _IDENTIFIER.fullmatch(column.name) and len(column.distinct[0]) == len(column):
        return "identifiers"
    if column.plain_numbers is not None:
        return "no values" if np.isnan(column.plain_numbers).all() else None
    present = _present(column)
    if not present:
        return "no values"
    return "dates" if all(_DATE.fullmatch(fold(cell)) for cell in present) else None


def guess_kind(column: Column) -> ColumnKind:
    """Numbers with a few stray words count as numbers, so that the words get refused."""
    if column.plain_numbers is not None:
        return "number"
    present = _present(column)
    rows = sum(present.values())
    words = sum(count for cell, count in present.items() if not is_number(cell))
    if words <= max(1, rows / 10) and words < rows / 2:
        return "number"
    is_varied = len(present) > min(rows / 2, 1000)
    return "text" if is_varied and sum(map(_is_phrase, present)) > len(present) / 2 else "category"


def _present(column: Column) -> dict[str, int]:
    """How many rows have each cell that is not missing."""
    cells, codes = column.distinct
    counts = zip(cells, np.bincount(codes).tolist(), strict=True)
    return {cell: count for cell, count in counts if fold(cell) not in MISSING}


def _is_phrase(cell: str) -> bool:
    return (" " in cell or not cell.isascii()) and len(split_words(cell)) > 2
