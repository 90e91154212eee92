"""Files whose columns are named: CSV and its kin, and through `columnar`, other tables."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from reprlib import repr as brief
from typing import Any, Literal

import pyarrow.compute as pc

from adaprox.core.errors import InputError
from adaprox.core.schema import Schema
from adaprox.data.data_keys import DataConfig, DecimalMark, Encoding, File, Frame, Separator
from adaprox.data.files import BLOCK_SIZE, empty_file, find_encoding, text_lines
from adaprox.data.readers import layout
from adaprox.data.readers.column_roles import as_meant, guess_label, with_vectors
from adaprox.data.readers.columnar import columnar_blocks
from adaprox.data.readers.csv_body import read_body
from adaprox.data.readers.csv_pieces import Dialect
from adaprox.data.readers.formats import binary_format
from adaprox.data.readers.layout import Row
from adaprox.data.records import Records, Table
from adaprox.data.spelling import fold

_HEAD_LINES = 500


class TableReader(Schema):
    """Reads tables with the training file's columns, however each was saved."""

    kind: Literal["table"] = "table"
    names: tuple[str, ...]  # folded; in a file without a header, positions from "1"
    label: str
    weight: str | None = None
    lists_labels: bool = False  # a cell of the label may name several
    header: bool = True
    separator: Separator = ","
    quotes: bool = True
    decimal: DecimalMark = "."
    code_page: Encoding | None = None  # the training file's, if that was a guess
    # What the config fixed, and so is not worked out again for each file.
    encoding: Encoding | None = None
    fixed_decimal: bool = False

    def read(self, file: File, every_row: bool = False) -> Records:
        """With `every_row`, as for a prediction, a row of empty cells is a row."""
        [records] = self.blocks(file, math.inf, every_row)
        return records

    def blocks(self, file: File, size: float, every_row: bool = False) -> Iterator[Records]:
        """Of about `size` bytes each."""
        found = None if isinstance(file, Frame) else binary_format(file)
        if isinstance(file, Frame) or found in ("parquet", "jsonl"):
            vectors = {name.removesuffix(".0") for name in self.names} - {*self.names}
            for table in (with_vectors(x, vectors) for x in columnar_blocks(file, found, size)):
                # JSON leaves out what is missing, and so may a whole block.
                is_sparse = found == "jsonl" and size < math.inf
                yield self.to_records(table.with_columns(self.names) if is_sparse else table)
        elif found:
            raise InputError(f"{file}: this is {found}, but the training file was a table")
        else:
            dialect = self._dialect(file)
            for table, skipped in read_body(dialect, every_row, size):
                yield self.to_records(table, dialect, skipped)

    def _dialect(self, path: Path) -> Dialect:
        encoding = find_encoding(path, self.encoding, self.code_page)
        head = _head(path, encoding)
        separators = (self.separator, *layout.SEPARATORS, *" " * self.header)
        separator = max(separators, key=lambda s: self._fit(head, s))
        quotes = self.quotes or separator != self.separator
        if quotes and separator == "\t":
            quotes = _tabs_use_quotes(path, encoding, head)
        rows = layout.sample_rows(head, separator, quotes=quotes)
        if not rows:
            raise empty_file(path)

        start, known = layout.find_named_header(rows, self.names)
        if self.header and not known:
            raise InputError(f"{path}: no header with the columns {brief(list(self.names))}")
        header = rows[start] if self.header else None
        names = _header_names(header, rows, path) if header else self._names_by_position(rows, path)
        decimal = self.decimal
        if not self.fixed_decimal:
            decimal = layout.guess_decimal(rows, separator, str(path), usual=decimal)
        first_line = _first_line(header, rows)
        return Dialect(path, encoding, separator, quotes, decimal, header, names, first_line)

    def to_records(
        self, table: Table, dialect: Dialect | None = None, skipped: Sequence[str] = ()
    ) -> Records:
        """The table with its labels and weights, if it has them, and notes on how it was read."""
        labels, weights = table.columns.get(self.label), table.columns.get(self.weight or "")
        if labels is not None and self.lists_labels:
            cells = pc.replace_substring_regex(labels.strings, r"\s*[,;|]\s*", ",")
            labels = replace(labels, cells=cells, holds_lists=True)
        facts = [
            *(self._facts(dialect) if dialect else [f"{len(table.columns)} columns"]),
            "" if labels is None else f"label in column {self.label!r}",
            "" if weights is None else f"weights in column {self.weight!r}",
        ]
        note = f"{Path(table.source).name}: {', '.join(filter(None, facts))}"
        if dialect and not dialect.header and dialect.first_line > 1:
            skipped = [
                f"{dialect.path.name}: took what is above line {dialect.first_line} for a title",
                *skipped,
            ]
        return Records(table.source, table, labels, None, (note,), weights, tuple(skipped))

    def _facts(self, file: Dialect) -> list[str]:
        is_guess = not self.encoding and not file.encoding.startswith("utf")
        return [
            f"{file.encoding} (a guess)" if is_guess else file.encoding,
            f"separator {file.separator!r}",
            f"header on line {file.header.line}" if file.header else "no header",
            "" if file.quotes else "quotes are text",
            "decimal comma" if file.decimal == "," else "",
        ]

    def _fit(self, head: list[str], separator: str) -> int:
        """How well a separator brings out the training file's columns."""
        rows = layout.sample_rows(head, separator)
        if self.header:
            return layout.find_named_header(rows, self.names)[1]
        if separator != self.separator and len(self.names) == 2:
            # Text with no label beside it must not be cut at a comma that it happens to hold.
            return False
        return len(self.names) - layout.usual_width(rows) in (0, 1)

    def _names_by_position(self, rows: list[Row], path: Path) -> tuple[str, ...]:
        width = layout.usual_width(rows)
        for absent in ((), (self.label,), (self.label, self.weight)):
            if len(names := tuple(name for name in self.names if name not in absent)) == width:
                return names
        raise InputError(
            f"{path}: {width} columns; the training file had {len(self.names)} with the label"
        )


def read_training_table(
    file: File, found: str | None, config: DataConfig, size: float = math.inf
) -> tuple[TableReader, Records]:
    """The reader, and the rows in about the first `size` bytes."""
    dialect, skipped, layout_keys = None, list[str](), dict[str, Any]()
    if isinstance(file, Path) and found == "csv":
        dialect = _training_dialect(file, config)
        table, skipped = next(read_body(dialect, False, size))
        layout_keys = {
            "header": bool(dialect.header),
            "separator": dialect.separator,
            "quotes": dialect.quotes,
            "decimal": dialect.decimal,
            "code_page": None if dialect.encoding.startswith("utf") else dialect.encoding,
            "encoding": config.encoding,
            "fixed_decimal": bool(config.decimal),
        }
    else:
        table = as_meant(next(columnar_blocks(file, found, size)), config)
    weight = config.weight and table.find(config.weight)
    label = table.find(config.label or guess_label(table, weight))
    if label == weight:
        raise InputError(f"{file}: {label!r} cannot be both the label and the weight")
    reader = TableReader(names=tuple(table.columns), label=label, weight=weight, **layout_keys)
    return reader, reader.to_records(table, dialect, skipped)


def _training_dialect(path: Path, config: DataConfig) -> Dialect:
    encoding = find_encoding(path, config.encoding)
    head = _head(path, encoding)
    separator = config.separator or layout.guess_separator(head)
    quotes = config.quotes
    if quotes is None:
        quotes = separator != "\t" or _tabs_use_quotes(path, encoding, head)
    rows = layout.sample_rows(head, separator, quotes=quotes)
    if not rows:
        raise empty_file(path)
    if (width := layout.usual_width(rows)) < 2:
        raise InputError(
            f"{path}, line {rows[0].line}: neither LIBSVM nor a table of two or more columns; "
            "set `separator` or `format`"
        )
    header = _find_header(rows, config, path)
    names = _header_names(header, rows, path) if header else tuple(str(n + 1) for n in range(width))
    decimal = config.decimal or layout.guess_decimal(rows, separator, str(path))
    first_line = 1 if config.header is False else _first_line(header, rows)
    return Dialect(path, encoding, separator, quotes, decimal, header, names, first_line)


def _head(path: Path, encoding: str) -> list[str]:
    """The first lines, from which the layout is worked out."""
    head, size = [], 0
    for line in islice(text_lines(path, encoding), _HEAD_LINES):
        head.append(line)
        if (size := size + len(line)) > BLOCK_SIZE and len(head) > 2:
            break
    if not head:
        raise empty_file(path)
    return head


def _tabs_use_quotes(path: Path, encoding: str, head: list[str]) -> bool:
    widths = {layout.usual_width(layout.sample_rows(head, "\t", quotes=q)) for q in (False, True)}
    return any(layout.tabs_use_quotes(text_lines(path, encoding), width) for width in widths)


def _find_header(rows: list[Row], config: DataConfig, path: Path) -> Row | None:
    if config.header is False:
        return None
    start = layout.skip_titles(rows)
    if config.label and not config.label.isdecimal():
        position, found = layout.find_named_header(rows, [fold(config.label)])
        if found and len(rows[position].cells) > 1:
            return rows[position]
    is_short = start == 0 and layout.has_row_names(rows[0], rows)
    if (
        config.header
        or layout.looks_like_header(rows[start:])
        or (is_short and len(rows[0].cells) > 1)
    ):
        return rows[start]
    if start and _first_line(None, rows) < rows[start].line:
        raise InputError(
            f"{path}, line {rows[0].line}: this looks like a title, but no header follows it; "
            "remove it or, if it is data, set `header: false`"
        )
    return None


def _first_line(header: Row | None, rows: list[Row]) -> int:
    """Of the data. With no header, a title is words that stand in fewer cells than a row has."""
    if header:
        return header.line + 1 + sum(cell.count("\n") for cell in header.cells)
    start, width = layout.skip_titles(rows), layout.usual_width(rows)
    is_title = [
        re.search(r"[^\W\d]", row.cells[0])
        and (
            len(row.cells) < width or (width > 2 and " " in row.cells[0] and not any(row.cells[1:]))
        )
        for row in rows[:start]
    ]
    return rows[start].line if start and all(is_title) else 1


def _header_names(header: Row, rows: list[Row], path: Path) -> tuple[str, ...]:
    cells = [""] * layout.has_row_names(header, rows) + header.cells
    names = tuple(fold(cell) or f"unnamed {n + 1}" for n, cell in enumerate(cells))
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{path}, line {header.line}: {count} columns are named {brief(name)}; "
            "rename them or, if this line is data, set `header: false`"
        )
    return names
