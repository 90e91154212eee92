"""The cells of a delimited file whose layout is known, as Arrow parses them."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from adaprox.core.errors import InputError
from adaprox.data.readers.dialect import Dialect
from adaprox.data.readers.layout import Row, split_rows
from adaprox.data.text import text_blocks, text_lines

BYTES_FOR_A_COLUMN = 2**14  # in a piece, so that the work for each column is worth starting


class Piece(NamedTuple):
    cells: pa.Table
    is_blank: np.ndarray  # for each row, whether it has not even a separator
    size: int


class _Body:
    """The lines of data as Arrow takes them: in UTF-8, with no padding before a quote."""

    closed = False

    def __init__(self, file: Dialect) -> None:
        self.file, self.lines = file, 0
        self.separator = file.separator if file.separator.isascii() else "\x1f"
        self.blocks = text_blocks(file.path, file.encoding, BYTES_FOR_A_COLUMN * len(file.names))

    def read(self, size: int = -1) -> bytes:
        for first, block in self.blocks:
            if block := block.split("\n", max(self.file.first_line - first, 0))[-1]:
                self.lines += block.count("\n")
                return self._tidied(block).encode()
        return b""

    def _tidied(self, block: str) -> str:
        file, separator = self.file, re.escape(self.file.separator)
        if (spare := file.width - len(file.names)) > 0:
            block = re.sub(rf"({separator} *){{{spare}}}\n", "\n", block)
        is_padded = file.quotes and '"' in block and ' "' in block
        if is_padded or file.separator == " " or not file.separator.isascii():
            start = rf'(?m)(?:^|({separator})) *+("(?:[^"]|"")*+")?'
            block = re.sub(start, lambda x: self.separator * bool(x[1]) + (x[2] or ""), block)
        # Arrow would fill an empty line with cells, as if it had its separators.
        return re.sub(r"(?m)^\n", " \n", block) if block[0] == "\n" or "\n\n" in block else block


def pieces(file: Dialect) -> Iterator[Piece]:
    """Every row below the header, blank ones too."""
    body, uneven, count = _Body(file), dict[int, list[str]](), 0
    schema = pa.schema(dict.fromkeys(file.names, pa.large_string()))

    def set_aside(row: Any) -> str:
        try:
            [found] = split_rows([row.text], body.separator, "", quotes=file.quotes)
            _require_whole(found, file)
        except InputError:
            return "error"
        uneven[row.number - 1] = found.cells
        return "skip"

    try:
        batches = csv.open_csv(
            body,
            csv.ReadOptions(column_names=file.names, use_threads=False, block_size=2**31 - 1),
            csv.ParseOptions(
                delimiter=body.separator,
                quote_char=file.quotes and '"',
                newlines_in_values=True,
                invalid_row_handler=set_aside,
            ),
            csv.ConvertOptions(column_types=schema, check_utf8=False),
        )
        for cells in chain(map(pa.table, batches), [schema.empty_table()]):
            if len((piece := _with_uneven_rows(cells, uneven, count)).cells):
                count += len(piece.cells)
                yield piece
    except pa.ArrowInvalid as error:
        _name_the_fault(file)
        if body.lines:
            raise InputError(f"{file.path}: not a usable table: {error}") from None
    if count < body.lines:  # some cell spans lines, and so would one whose quote was left open
        _name_the_fault(file)


def _with_uneven_rows(cells: pa.Table, uneven: dict[int, list[str]], first: int) -> Piece:
    """Takes back the rows that were set aside among these, and fits them to the columns."""
    is_uneven = np.isin(first + np.arange(len(cells) + len(uneven) + 1), list(uneven))
    is_uneven = is_uneven[: np.flatnonzero(~is_uneven)[len(cells)]]
    is_blank = is_uneven.copy()
    if rows := [uneven.pop(first + row) for row in np.flatnonzero(is_uneven).tolist()]:
        is_blank[is_uneven] = [len(row) < 2 and not "".join(row).strip() for row in rows]
        fitted = ([[*row[i : i + 1], ""][0] for row in rows] for i in range(cells.num_columns))
        cells = pa.concat_tables([cells, pa.table(list(fitted), schema=cells.schema)])
        cells = cells.take(np.argsort(is_uneven, kind="stable").argsort())
    return Piece(cells, is_blank, cells.nbytes)


def _name_the_fault(file: Dialect) -> None:
    """Arrow knows no lines, and forgives a quote that is not closed."""
    lines = islice(text_lines(file.path, file.encoding), file.first_line - 1, None)
    source, first = str(file.path), file.first_line
    for row in split_rows(lines, file.separator, source, quotes=file.quotes, first_line=first):
        _require_whole(row, file)


def _require_whole(row: Row, file: Dialect) -> None:
    """A separator too many or too few at a line's end is forgiven."""
    width = len(file.names)
    lost, extra = file.names[len(row.cells) :], row.cells[width:]
    is_whole = all(name.startswith("unnamed ") for name in lost) or row.is_empty
    if any(map(str.strip, extra)) or not is_whole:
        cause = "is it cut off?" if lost else "does a cell hold the separator without quotes?"
        raise InputError(
            f"{file.path}, line {row.line}: expected {width} cells, found {len(row.cells)}; {cause}"
        )
