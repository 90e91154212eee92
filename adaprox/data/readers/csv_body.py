"""The cells of a delimited file whose layout is known."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from adaprox.core.errors import InputError
from adaprox.data.cells import Column, as_cells
from adaprox.data.data_keys import DecimalMark
from adaprox.data.files import empty_file, skipped_note, text_blocks, text_lines
from adaprox.data.limits import MAX_COLUMNS
from adaprox.data.readers.layout import Row, split_rows
from adaprox.data.records import Table
from adaprox.data.spelling import fold


class Dialect(NamedTuple):
    """How one file was saved."""

    path: Path
    encoding: str
    separator: str
    quotes: bool
    decimal: DecimalMark
    header: Row | None
    names: tuple[str, ...]
    first_line: int  # of the data


class _Lines(NamedTuple):
    columns: list[pa.Array]
    numbers: np.ndarray
    is_blank: np.ndarray  # with not even a separator


def read_body(file: Dialect, every_row: bool) -> tuple[Table, list[str]]:
    """The table, and notes on what it leaves out. With `every_row`, it keeps empty rows."""
    source = str(file.path)
    if len(file.names) > MAX_COLUMNS:
        raise InputError(
            f"{source}: {len(file.names):,} columns, and the limit is {MAX_COLUMNS:,}; "
            "save data this wide as LIBSVM or .npz"
        )
    arrays, lines, is_blank = _parsed_by_arrow(file) or _parsed_by_rows(file)
    columns = {
        name: Column(pc.utf8_trim_whitespace(cells), source, lines, name, file.decimal)
        for name, cells in zip(file.names, arrays, strict=True)
    }
    table = Table(columns, source)
    is_empty = _rows_equal_to(table, [""] * len(columns))
    if is_empty.all() and not (every_row and not is_blank.all()):
        raise empty_file(file.path)
    is_inside = lines < lines[~is_blank].max()
    is_dropped = is_blank & ~(is_inside & (len(columns) == 1)) if every_row else is_empty
    if file.header and len(file.header.cells) == len(columns):
        is_header = _rows_equal_to(table, [cell.strip() for cell in file.header.cells])
        if is_header.any():
            raise InputError(f"{source}, line {lines[is_header.argmax()]}: the header is repeated")
    if len(columns) > 1 and not is_empty.all():
        _refuse_totals(columns[file.names[0]], int(np.flatnonzero(~is_empty)[-1]))
    notes = skipped_note(file.path, lines[is_dropped & (is_inside | ~is_blank)])
    if len(kept := lines[is_empty & ~is_dropped]):
        notes.append(
            f"{file.path.name}: {len(kept):,} empty rows count as rows, from line {kept[0]}"
        )
    return table[~is_dropped] if is_dropped.any() else table, notes


def _parsed_by_arrow(file: Dialect) -> _Lines | None:
    """None for an irregular file, which Arrow would refuse or misread."""
    content = b"".join(text.encode() for _, text in text_blocks(file.path, file.encoding))
    start = re.compile(rb"(?:.*\n){0,%d}" % (file.first_line - 1)).match(content)
    assert start
    body = pa.py_buffer(content).slice(start.end())
    is_quoted = file.quotes and content.find(b'"', start.end()) >= 0
    if (
        not file.separator.isascii()
        or file.separator == " "
        or (is_quoted and not _quotes_are_regular(body, file.separator))
    ):
        return None
    with suppress(pa.ArrowInvalid):
        table = csv.read_csv(
            body,
            csv.ReadOptions(column_names=file.names, block_size=2**22),
            csv.ParseOptions(
                delimiter=file.separator,
                quote_char=is_quoted and '"',
                newlines_in_values=is_quoted,
                ignore_empty_lines=False,
            ),
            csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(file.names, pa.large_string())
            ),
        )
        columns, heights = (
            [column.combine_chunks() for column in table.columns],
            np.ones(len(table), int),
        )
        ends = np.flatnonzero(np.frombuffer(body, np.uint8) == ord("\n"))
        if len(ends) > len(table):
            heights += sum(pc.count_substring(column, "\n").to_numpy() for column in columns)
        firsts = heights.cumsum() - heights
        return _Lines(columns, firsts + file.first_line, (np.diff(ends, prepend=-1) == 1)[firsts])
    return None


def _quotes_are_regular(body: pa.Buffer, separator: str) -> bool:
    """Whether each quote that opens a cell is closed at its end, with no padding."""
    ends = rf"\x{ord(separator):02x}\n"
    cell = rf'"([^"]|"")*"| *([^" {ends}][^{ends}]*)?'
    offsets = pa.py_buffer(np.array([0, body.size], np.int64))
    text = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, body])
    return bool(pc.match_substring_regex(text, rf"\A(({cell})[{ends}])*\z")[0].as_py())


def _parsed_by_rows(file: Dialect) -> _Lines:
    """Forgives padding, and a separator too many or too few at a line's end. It names the rest."""
    lines = text_lines(file.path, file.encoding)
    found = split_rows(lines, file.separator, str(file.path), quotes=file.quotes)
    rows = [row for row in found if row.line >= file.first_line]
    if not rows:
        raise empty_file(file.path)
    columns = zip(*(_fit_width(row, file) for row in rows), strict=True)
    is_blank = [len(row.cells) < 2 and row.is_empty for row in rows]
    return _Lines(
        list(map(as_cells, columns)), np.array([row.line for row in rows]), np.array(is_blank)
    )


def _fit_width(row: Row, file: Dialect) -> list[str]:
    width = len(file.names)
    lost, extra = file.names[len(row.cells) :], row.cells[width:]
    is_whole = all(name.startswith("unnamed ") for name in lost) or row.is_empty
    if any(map(str.strip, extra)) or not is_whole:
        cause = "is it cut off?" if lost else "does a cell hold the separator without quotes?"
        raise InputError(
            f"{file.path}, line {row.line}: expected {width} cells, found {len(row.cells)}; {cause}"
        )
    return row.cells[:width] + [""] * len(lost)


def _rows_equal_to(table: Table, cells: list[str]) -> np.ndarray:
    is_equal = np.ones(len(table), bool)
    for column, cell in zip(table.columns.values(), cells, strict=True):
        if not (is_equal := is_equal & column.equals(cell)).any():
            break
    return is_equal


def _refuse_totals(first: Column, last_row: int) -> None:
    word = first.cell(last_row)
    is_total = fold(word).rstrip(":") in ("total", "totals", "grand total", "sum")
    if is_total and first.equals(word).sum() == 1:
        raise first.error(last_row, "starts a row of totals, which is not an example; remove it")
