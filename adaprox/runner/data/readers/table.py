"""Files whose columns are named: CSV, TSV and their kin."""

from collections import Counter
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from reprlib import repr as brief
from typing import Literal, NamedTuple

import numpy as np

from adaprox.runner.data.cells import STRING, fold
from adaprox.runner.data.config import DataConfig, DecimalMark, Encoding, Model, Separator
from adaprox.runner.data.files import BLOCK_SIZE, find_encoding, text_lines
from adaprox.runner.data.limits import MAX_COLUMNS
from adaprox.runner.data.readers import layout
from adaprox.runner.data.readers.formats import binary_format
from adaprox.runner.data.readers.layout import Row
from adaprox.runner.data.records import Records, Table
from adaprox.runner.errors import InputError

_HEAD_LINES = 500
_BATCH_CELLS = 2**16
_LABEL_NAMES = ("label", "target", "class", "y")


class _File(NamedTuple):
    """One file's layout. It has a header if `header` is that row."""

    path: Path
    encoding: str
    separator: str
    quotes: bool
    decimal: DecimalMark
    header: Row | None
    names: tuple[str, ...]


class TableReader(Model):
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
        return _records(file, _read(file), self.label)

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

    header = _find_header(rows, config)
    names = _header_names(header, path) if header else tuple(str(n + 1) for n in range(width))
    decimal = config.decimal or layout.guess_decimal(rows, separator, str(path))
    file = _File(path, encoding, separator, quotes, decimal, header, names)
    table = _read(file)
    reader = TableReader(
        names=names,
        label=find_column(config.label, table) if config.label else _guess_label(table),
        header=bool(header),
        separator=separator,
        quotes=quotes,
        decimal=decimal,
        encoding=config.encoding,
        fixed_decimal=bool(config.decimal),
    )
    return reader, _records(file, table, reader.label)


def find_column(name: str, table: Table) -> str:
    """The table's name for a column that the config names."""
    if fold(name) in table.names:
        return fold(name)
    close = get_close_matches(fold(name), table.names, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"it has {brief(list(table.names))}"
    raise InputError(f"{table.source}: no column {name!r}; {hint}")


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


def _find_header(rows: list[Row], config: DataConfig) -> Row | None:
    if config.header is False:
        return None
    start = layout.skip_titles(rows)
    if config.label and not config.label.isdecimal():
        position, found = layout.find_named_header(rows[: start + 2], [fold(config.label)])
        if found and len(rows[position].cells) > 1:
            return rows[position]
    return rows[start] if config.header or layout.looks_like_header(rows[start:]) else None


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
        if name in table.names:
            return name
    first = table.names[0]
    last = next((name for name in table.names[::-1] if table.column(name).cells.any()), first)
    has_classes = [len(table.column(n).distinct[0]) <= len(table) / 2 for n in (first, last)]
    is_number = table.column(last).plain_numbers is not None
    return first if has_classes == [True, False] and not is_number else last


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
    cells = np.concatenate(blocks)
    table = Table(file.names, cells, str(file.path), np.concatenate(lines), file.decimal)
    _refuse_totals(table)
    return table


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
        raise InputError(f"{path}, line {row.line}: {len(row.cells)} cells, not {width}; {cause}")
    return Row(row.line, row.cells[:width] + [""] * len(lost))


def _refuse_totals(table: Table) -> None:
    first = table.column(table.names[0])
    word = first.cells[-1]
    is_total = fold(word).rstrip(":") in ("total", "totals", "grand total", "sum")
    if is_total and len(table.names) > 1 and np.count_nonzero(first.cells == word) == 1:
        raise first.error(-1, "starts a row of totals, which is not an example; remove it")


def _records(file: _File, table: Table, label: str) -> Records:
    facts = [
        file.encoding,
        f"separator {file.separator!r}",
        f"header on line {file.header.line}" if file.header else "no header",
        *["quotes are text"] * (not file.quotes),
        *["decimal comma"] * (file.decimal == ","),
        *[f"label in column {label!r}"] * (label in table.names),
    ]
    labels = table.column(label) if label in table.names else None
    return Records(table.source, table, labels, notes=(f"{file.path.name}: {', '.join(facts)}",))


def _empty(path: Path) -> InputError:
    return InputError(f"{path}: the file is empty: it has no data rows")
