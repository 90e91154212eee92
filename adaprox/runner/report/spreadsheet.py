"""CSV files that are safe to open in a spreadsheet."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from adaprox.core.storage import write_text

FORMULA_STARTS = ("=", "+", "-", "@")
# Where the comma is a decimal mark, a spreadsheet starts a cell at each semicolon.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[-=+@])(?! *[-+]([\d.]+(e[-+]?\d+)?|inf)? *($|;))')


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    write_text(path, text.getvalue())


def as_text(cell: str) -> str:
    """With a `'` before each formula, wherever a spreadsheet may start a cell. Numbers stay."""
    return _FORMULA.sub(r"\1'", cell)


def _cell(value: Any) -> str:
    match value:
        case None:
            return ""
        case bool():
            return str(value).lower()
        case float():
            return f"{value:.6g}"
        case str() if value.lstrip().startswith(FORMULA_STARTS):
            return f"'{value}"
    return str(value)
