"""Files whose columns are named: CSV, TSV and their kin."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from reprlib import repr as brief
from typing import Literal, NamedTuple

import numpy as np

from adaprox.core.errors import InputError
from adaprox.core.schema import Schema
from adaprox.data.cells import STRING, Column, fold
from adaprox.data.column_kinds import guess_kind, reason_to_ignore
from adaprox.data.data_keys import DataConfig, DecimalMark, Encoding, Separator
from adaprox.data.files import BLOCK_SIZE, find_encoding, text_lines
from adaprox.data.limits import MAX_COLUMNS
from adaprox.data.readers import layout
from adaprox.data.readers.formats import binary_format
from adaprox.data.readers.layout import Row
from adaprox.data.records import Records, Table

_HEAD_LINES = 500
_BATCH_CELLS = 2**16
_LABEL_NAMES = ("label", "target", "class", "y")


class _File(NamedTuple):
    """How one file was saved."""

    path: Path
    encoding: str
    separator: str
    quotes: bool
    decimal: DecimalMark
    header: Row | None
    names: tuple[str, ...]


class TableReader(Schema):
    """Reads tables with the training file's columns, however each was saved."""

    kind: Literal["table"] = "table"
    names: tuple[str, ...]  # folded; in a file without a header, positions from "1"
    label: str
    header: bool = True
    separator: Separator = ","
    quotes: bool = True
    decimal: DecimalMark = "."
    # What the config fixed, and so is not worked out again for each file.
    encoding: Encoding | None = None
    fixed_decimal: bool = False

    def read(self, path: Path) -> Records:
        if found := binary_format(path):
            raise InputError(f"{path}: this is {found}, but the training file was a table")
        encoding = find_encoding(path, self.encoding)
        head = _head(path, encoding)
        separator = max((self.separator, *layout.SEPARATORS), key=lambda s: self._fit(head, s))
        quotes = self.quotes or separator != self.separator
        if quotes and separator == "\t":
            quotes = _tabs_use_quotes(path, encoding, head)
        rows = layout.sample_rows(head, separator, quotes=quotes)
        if not rows:
            raise _empty(path)

        start, known = layout.find_named_header(rows, self.names)
        if self.header and not known:
            raise InputError(f"{path}: no header with the columns {brief(list(self.names))}")
        header = rows[start] if self.header else None
        names = _header_names(header, path) if header else self._names_by_position(rows, path)
        decimal = self.decimal
        if not self.fixed_decimal:
            decimal = layout.guess_decimal(rows, separator, str(path), usual=decimal)
        file = _File(path, encoding, separator, quotes, decimal, header, names)
        return self.to_records(file, _read(file))

    def to_records(self, file: _File, table: Table) -> Records:
        """The table with its labels, if it has them, and a note on how it was read."""
        is_guess = not self.encoding and not file.encoding.startswith("utf")
        facts = [
            f"{file.encoding} (a guess)" if is_guess else file.encoding,
            f"separator {file.separator!r}",
            f"header on line {file.header.line}" if file.header else "no header",
            "" if file.quotes else "quotes are text",
            "decimal comma" if file.decimal == "," else "",
            f"label in column {self.label!r}" if self.label in table.columns else "",
        ]
        note = f"{file.path.name}: {', '.join(filter(None, facts))}"
        return Records(table.source, table, table.columns.get(self.label), notes=(note,))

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
        for names in (self.names, tuple(name for name in self.names if name != self.label)):
            if len(names) == width:
                return names
        raise InputError(
            f"{path}: {width} columns; the training file had {len(self.names)} with the label"
        )


def read_training_table(path: Path, config: DataConfig) -> tuple[TableReader, Records]:
    encoding = find_encoding(path, config.encoding)
    head = _head(path, encoding)
    separator = config.separator or layout.guess_separator(head)
    quotes = config.quotes
    if quotes is None:
        quotes = separator != "\t" or _tabs_use_quotes(path, encoding, head)
    rows = layout.sample_rows(head, separator, quotes=quotes)
    if not rows:
        raise _empty(path)
    if (width := layout.usual_width(rows)) < 2:
        raise InputError(
            f"{path}, line {rows[0].line}: neither LIBSVM nor a table of two or more columns; "
            "set `separator` or `format`"
        )

    header = _find_header(rows, config, path)
    names = _header_names(header, path) if header else tuple(str(n + 1) for n in range(width))
    decimal = config.decimal or layout.guess_decimal(rows, separator, str(path))
    file = _File(path, encoding, separator, quotes, decimal, header, names)
    table = _read(file)
    reader = TableReader(
        names=names,
        label=table.find(config.label) if config.label else _guess_label(table),
        header=bool(header),
        separator=separator,
        quotes=quotes,
        decimal=decimal,
        encoding=config.encoding,
        fixed_decimal=bool(config.decimal),
    )
    return reader, reader.to_records(file, table)


def _head(path: Path, encoding: str) -> list[str]:
    """The first lines, from which the layout is worked out."""
    head, size = [], 0
    for line in islice(text_lines(path, encoding), _HEAD_LINES):
        head.append(line)
        if (size := size + len(line)) > BLOCK_SIZE and len(head) > 2:
            break
    if not head:
        raise _empty(path)
    return head


def _tabs_use_quotes(path: Path, encoding: str, head: list[str]) -> bool:
    width = layout.usual_width(layout.sample_rows(head, "\t", quotes=False))
    return layout.tabs_use_quotes(text_lines(path, encoding), width)


def _find_header(rows: list[Row], config: DataConfig, path: Path) -> Row | None:
    if config.header is False:
        return None
    start = layout.skip_titles(rows)
    if config.label and not config.label.isdecimal():
        position, found = layout.find_named_header(rows, [fold(config.label)])
        if found and len(rows[position].cells) > 1:
            return rows[position]
    if config.header or layout.looks_like_header(rows[start:]):
        return rows[start]
    if start:
        raise InputError(
            f"{path}, line {rows[0].line}: this looks like a title, but no header follows it; "
            "remove it or, if it is data, set `header: false`"
        )
    return None


def _header_names(header: Row, path: Path) -> tuple[str, ...]:
    names = tuple(fold(cell) or f"unnamed {n + 1}" for n, cell in enumerate(header.cells))
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{path}, line {header.line}: {count} columns are named {brief(name)}; "
            "rename them or, if this line is data, set `header: false`"
        )
    return names


def _guess_label(table: Table) -> str:
    """A column named as labels are; else the last, unless only the first could hold classes."""
    for name in _LABEL_NAMES:
        if name in table.columns:
            return name
    columns = list(table.columns.values())
    last = next((column for column in columns[::-1] if not reason_to_ignore(column)), columns[-1])
    has_classes = [len(column.distinct[0]) <= len(table) / 2 for column in (columns[0], last)]
    is_first = has_classes == [True, False] and guess_kind(last) != "number"
    return columns[0].name if is_first else last.name


def _read(file: _File) -> Table:
    if len(file.names) > MAX_COLUMNS:
        raise InputError(
            f"{file.path}: {len(file.names):,} columns, and the limit is {MAX_COLUMNS:,}; "
            "save data this wide as LIBSVM or .npz"
        )
    rows, blocks, lines = _data_rows(file), [], []
    while batch := list(islice(rows, 1 + _BATCH_CELLS // len(file.names))):
        blocks.append(np.strings.strip(np.array([row.cells for row in batch], STRING)))
        lines.append(np.array([row.line for row in batch]))
    if not blocks:
        raise _empty(file.path)
    cells, source, starts = np.concatenate(blocks), str(file.path), np.concatenate(lines)
    columns = {
        name: Column(cells[:, position], source, starts, name, file.decimal)
        for position, name in enumerate(file.names)
    }
    if len(columns) > 1:
        _refuse_totals(columns[file.names[0]])
    return Table(columns, source)


def _data_rows(file: _File) -> Iterator[Row]:
    width, lines = len(file.names), text_lines(file.path, file.encoding)
    for row in layout.split_rows(lines, file.separator, str(file.path), quotes=file.quotes):
        if file.header and row.line <= file.header.line:
            continue
        if len(row.cells) != width:
            row = _fit_width(row, file.names, file.path)
        if file.header and row.cells == file.header.cells:
            raise InputError(f"{file.path}, line {row.line}: the header is repeated")
        yield row


def _fit_width(row: Row, names: Sequence[str], path: Path) -> Row:
    """Forgive a separator too many or too few at the end of a line, and nothing else."""
    width = len(names)
    lost, extra = names[len(row.cells) :], row.cells[width:]
    if any(map(str.strip, extra)) or not all(name.startswith("unnamed ") for name in lost):
        cause = "is it cut off?" if lost else "does a cell hold the separator without quotes?"
        raise InputError(
            f"{path}, line {row.line}: expected {width} cells, found {len(row.cells)}; {cause}"
        )
    return Row(row.line, row.cells[:width] + [""] * len(lost))


def _refuse_totals(first: Column) -> None:
    word = first.cells[-1]
    is_total = fold(word).rstrip(":") in ("total", "totals", "grand total", "sum")
    if is_total and np.count_nonzero(first.cells == word) == 1:
        raise first.error(-1, "starts a row of totals, which is not an example; remove it")


def _empty(path: Path) -> InputError:
    return InputError(f"{path}: the file is empty: it has no data rows")
