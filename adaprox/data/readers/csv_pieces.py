"""A delimited file whose layout is known, cut between rows and parsed on all the cores."""

import functools
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from adaprox.core.errors import InputError
from adaprox.core.system.prefetch import on_all_cores
from adaprox.data.cells import as_cells
from adaprox.data.data_keys import DecimalMark
from adaprox.data.files import byte_blocks, count_lines
from adaprox.data.limits import MAX_LINE_LENGTH
from adaprox.data.readers.layout import Row, split_rows

BYTES_FOR_A_COLUMN = 2**14  # in a piece, so that the work for each column is worth starting
_CODED = pa.dictionary(pa.int32(), pa.large_string())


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


class Piece(NamedTuple):
    cells: pa.Table
    lines: np.ndarray
    is_blank: np.ndarray  # with not even a separator
    size: int  # of its text


class _Text(NamedTuple):
    line: int
    content: bytes
    is_regular: bool  # so that Arrow reads its quotes as they are meant


def pieces(file: Dialect) -> Iterator[Piece]:
    """Columns whose cells recur in the first piece come coded."""
    texts, strings = _texts(file), dict.fromkeys(file.names, pa.large_string())
    if first := next(texts, None):
        sample = _parse(file, strings, first).cells
        types = {
            name: _CODED if len(cells.unique()) < len(cells) / 4 else cells.type
            for name, cells in zip(file.names, sample.columns, strict=True)
        }
        yield from on_all_cores(functools.partial(_parse, file, types), chain([first], texts))


def _texts(file: Dialect) -> Iterator[_Text]:
    waiting, line, least = list[bytes](), file.first_line, BYTES_FOR_A_COLUMN * len(file.names)
    for first, block in byte_blocks(file.path, file.encoding):
        if first < file.first_line:
            block = re.sub(rb"\A(?:.*\n){0,%d}" % (file.first_line - first), b"", block)
        waiting.append(block)
        if sum(map(len, waiting)) < least:
            continue
        content = b"".join(waiting)
        text, waiting = _Text(line, content, _is_regular(file, content)), []
        if not text.is_regular and len(content) < MAX_LINE_LENGTH + least:
            whole = _whole_rows(file, content)
            text, waiting = _Text(line, whole, _is_regular(file, whole)), [content[len(whole) :]]
        if text.content:
            yield text
            line += count_lines(text.content)
    if content := b"".join(waiting):
        yield _Text(line, content, _is_regular(file, content))


def _is_regular(file: Dialect, content: bytes) -> bool:
    """Whether each quote that opens a cell is closed at its end, with no padding."""
    if not file.separator.isascii() or file.separator == " ":
        return False
    if not file.quotes or b'"' not in content:
        return True
    ends = rf"\x{ord(file.separator):02x}\n"
    cell = rf'"([^"]|"")*"| *([^" {ends}][^{ends}]*)?'
    text = pa.array([content], pa.large_binary())
    return bool(pc.match_substring_regex(text, rf"\A(({cell})[{ends}])*\z")[0].as_py())


def _whole_rows(file: Dialect, content: bytes) -> bytes:
    """All but a last row in which a quoted cell is still open."""
    if not file.quotes:
        return content
    separator = re.escape(file.separator)
    cell = rf' *+(?:"(?:[^"]++|"")*+"|(?!"))[^{separator}\n]*+'
    rows = re.match(rf"(?:{cell}(?:{separator}{cell})*+\n)*", content.decode())
    assert rows
    return rows[0].encode()


def _parse(file: Dialect, types: dict[str, pa.DataType], text: _Text) -> Piece:
    # Arrow would drop a byte-order mark that starts the piece.
    if text.is_regular and not text.content.startswith(b"\xef\xbb\xbf"):
        with suppress(pa.ArrowInvalid):
            return _parsed_by_arrow(file, types, text)
    return _parsed_by_rows(file, types, text)


def _parsed_by_arrow(file: Dialect, types: dict[str, pa.DataType], text: _Text) -> Piece:
    content = text.content
    is_quoted = file.quotes and b'"' in content
    table = csv.read_csv(
        pa.py_buffer(content),
        csv.ReadOptions(column_names=file.names, use_threads=False, block_size=len(content) + 1),
        csv.ParseOptions(
            delimiter=file.separator,
            quote_char=is_quoted and '"',
            newlines_in_values=is_quoted,
            ignore_empty_lines=False,
        ),
        csv.ConvertOptions(check_utf8=False, column_types=types),
    )
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))
    heights = np.ones(len(table), int)
    if len(ends) > len(table):
        strings = (column.cast(pa.large_string()) for column in table.columns)
        heights += sum(pc.count_substring(cells, "\n").to_numpy() for cells in strings)
    firsts = heights.cumsum() - heights
    return Piece(table, firsts + text.line, (np.diff(ends, prepend=-1) == 1)[firsts], len(content))


def _parsed_by_rows(file: Dialect, types: dict[str, pa.DataType], text: _Text) -> Piece:
    """Forgives padding, and a separator too many or too few at a line's end. It names the rest."""
    lines, source = io.StringIO(text.content.decode()), str(file.path)
    rows = list(split_rows(lines, file.separator, source, quotes=file.quotes, first_line=text.line))
    columns = map(as_cells, zip(*(_fit_width(row, file) for row in rows), strict=True))
    cells = {
        name: column.dictionary_encode() if kind == _CODED else column
        for (name, kind), column in zip(types.items(), columns, strict=True)
    }
    is_blank = np.array([len(row.cells) < 2 and row.is_empty for row in rows])
    return Piece(pa.table(cells), np.array([row.line for row in rows]), is_blank, len(text.content))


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
