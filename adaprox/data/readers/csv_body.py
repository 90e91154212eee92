"""The table in a delimited file: all of it, or a block at a time."""

from collections.abc import Iterator
from itertools import chain, pairwise
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from adaprox.core.errors import InputError
from adaprox.core.system.threads import on_all_cores
from adaprox.data.cells import Column, coded_if_recurring
from adaprox.data.files import empty_file, in_groups, skipped_note
from adaprox.data.limits import MAX_COLUMNS
from adaprox.data.readers.csv_cells import CsvChunk, pieces
from adaprox.data.readers.dialect import Dialect
from adaprox.data.records import Table
from adaprox.data.spelling import fold

Body: TypeAlias = tuple[Table, tuple[str, ...]]  # with notes on the rows that it leaves out


def read_body(file: Dialect, every_row: bool, size: float) -> Iterator[Body]:
    """Tables of about `size` bytes. With `every_row`, they keep empty rows."""
    if len(file.names) > MAX_COLUMNS:
        raise InputError(
            f"{file.path}: {len(file.names):,} columns, and the limit is {MAX_COLUMNS:,}; "
            "save data this wide as LIBSVM or .npz"
        )
    found = False
    for block, following in pairwise(chain(in_groups(pieces(file), size), [None])):
        if block and (read := _table(file, block, every_row, is_last=not following)):
            found = True
            yield read
    if not found:
        raise empty_file(file.path)


def _table(file: Dialect, block: list[CsvChunk], every_row: bool, is_last: bool) -> Body | None:
    """Empties `block`, so that no cell is held twice."""
    source, arrays = str(file.path), pa.concat_tables(piece.cells for piece in block).columns
    lines = np.concatenate([piece.lines for piece in block])
    is_blank = np.concatenate([piece.is_blank for piece in block])
    block.clear()
    joined = on_all_cores(coded_if_recurring, (arrays.pop(0) for _ in file.names))
    columns = {
        name: Column(cells, source, lines, name, file.decimal)
        for name, cells in zip(file.names, joined, strict=True)
    }
    table = Table(columns, source)
    is_empty = _rows_equal_to(table, [""] * len(columns))
    if len(columns) == 1:
        is_blank = is_empty
    if (is_blank if every_row else is_empty).all():
        return None
    is_inside = lines < lines[~is_blank].max()
    is_dropped = is_blank & ~(is_inside & (len(columns) == 1)) if every_row else is_empty
    if file.header and len(file.header.cells) == len(columns):
        is_header = _rows_equal_to(table, [cell.strip() for cell in file.header.cells])
        if is_header.any():
            raise InputError(f"{source}, line {lines[is_header.argmax()]}: the header is repeated")
    if is_last and len(columns) > 1 and not is_empty.all():
        _refuse_totals(columns[file.names[0]], int(np.flatnonzero(~is_empty)[-1]))
    notes = skipped_note(source, lines[is_dropped & (is_inside | ~is_blank)])
    return table[~is_dropped] if is_dropped.any() else table, notes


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
