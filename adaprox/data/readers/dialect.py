"""How a delimited file was saved, as its first lines show."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from reprlib import repr as brief
from typing import Self

from adaprox.core.errors import InputError
from adaprox.data.data_keys import DataConfig, DecimalMark
from adaprox.data.files import BLOCK_SIZE, empty_file
from adaprox.data.readers import layout
from adaprox.data.readers.layout import Row
from adaprox.data.spelling import fold
from adaprox.data.text import find_encoding, text_lines

_HEAD_LINES = 500


@dataclass(frozen=True)
class Dialect:
    path: Path
    encoding: str
    separator: str
    quotes: bool
    rows: list[Row]  # the first ones, with any title and header
    header: Row | None = None
    names: tuple[str, ...] = ()
    first_line: int = 1  # of the data
    decimal: DecimalMark = "."

    @classmethod
    def of(
        cls, path: Path, encoding: str, head: list[str], separator: str, quotes: bool | None
    ) -> Self:
        if quotes is None:
            quotes = separator != "\t" or _tabs_use_quotes(path, encoding, head)
        if not (rows := layout.sample_rows(head, separator, quotes=quotes)):
            raise empty_file(path)
        return cls(path, encoding, separator, quotes, rows)

    @property
    def width(self) -> int:
        """How many cells its rows of data usually have."""
        return layout.usual_width([row for row in self.rows if row.line >= self.first_line])

    def with_header(self, header: Row) -> Self:
        cells = [""] * layout.has_row_names(header, self.rows) + header.cells
        names = tuple(fold(cell) or f"unnamed {n + 1}" for n, cell in enumerate(cells))
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            raise InputError(
                f"{self.path}, line {header.line}: {count} columns are named {brief(name)}; "
                "rename them or, if this line is data, set `header: false`"
            )
        first_line = header.line + 1 + sum(cell.count("\n") for cell in header.cells)
        return replace(self, header=header, names=names, first_line=first_line)

    def with_decimal(self, fixed: DecimalMark | None, usual: DecimalMark | None = None) -> Self:
        mark = fixed or layout.guess_decimal(self.rows, self.separator, str(self.path), usual)
        return replace(self, decimal=mark)


def head_of(path: Path, encoding: str) -> list[str]:
    head, size = [], 0
    for line in islice(text_lines(path, encoding), _HEAD_LINES):
        head.append(line)
        if (size := size + len(line)) > BLOCK_SIZE and len(head) > 2:
            break
    if not head:
        raise empty_file(path)
    return head


def training_dialect(path: Path, config: DataConfig) -> Dialect:
    head = head_of(path, encoding := find_encoding(path, config.encoding))
    separator = config.separator or layout.guess_separator(head)
    file = Dialect.of(path, encoding, head, separator, config.quotes)
    if file.width < 2:
        raise InputError(
            f"{path}, line {file.rows[0].line}: neither LIBSVM nor a table of two or more columns; "
            "set `separator` or `format`"
        )
    if config.header is not False and (header := _find_header(file.rows, config, path)):
        return file.with_header(header).with_decimal(config.decimal)
    first_line = 1 if config.header is False else below_title(file.rows)
    names = tuple(str(n + 1) for n in range(file.width))
    return replace(file, names=names, first_line=first_line).with_decimal(config.decimal)


def below_title(rows: list[Row]) -> int:
    """With no header, a title is words that stand in fewer cells than a row has."""
    start, width = layout.skip_titles(rows), layout.usual_width(rows)
    is_title = [
        re.search(r"[^\W\d]", cells[0])
        and (len(cells) < width or (width > 2 and " " in cells[0] and not any(cells[1:])))
        for _, cells in rows[:start]
    ]
    return rows[start].line if start and all(is_title) else 1


def _tabs_use_quotes(path: Path, encoding: str, head: list[str]) -> bool:
    widths = {layout.usual_width(layout.sample_rows(head, "\t", quotes=q)) for q in (False, True)}
    return any(layout.tabs_use_quotes(text_lines(path, encoding), width) for width in widths)


def _find_header(rows: list[Row], config: DataConfig, path: Path) -> Row | None:
    start = layout.skip_titles(rows)
    if config.label and not config.label.isdecimal():
        position, found = layout.find_named_header(rows, [fold(config.label)])
        if found and len(rows[position].cells) > 1:
            return rows[position]
    lacks_a_name = start == 0 and len(rows[0].cells) > 1 and layout.has_row_names(rows[0], rows)
    if config.header or lacks_a_name or layout.looks_like_header(rows[start:]):
        return rows[start]
    if start and below_title(rows) < rows[start].line:
        raise InputError(
            f"{path}, line {rows[0].line}: this looks like a title, but no header follows it; "
            "remove it or, if it is data, set `header: false`"
        )
    return None
