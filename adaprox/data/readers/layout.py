"""Working out how a table was saved: its separator, quotes, header and decimal mark."""

import csv
import functools
import re
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any, NamedTuple

from adaprox.core.errors import InputError
from adaprox.data.data_keys import DecimalMark
from adaprox.data.limits import MAX_LINE_LENGTH
from adaprox.data.spelling import (
    MISSING,
    NO_NUMBER,
    fold,
    is_amount,
    is_number,
    parse_amount,
    parse_number,
)

SEPARATORS = ("\t", ";", "|", ",")  # commas come last, as they also occur in numbers and text
_MAX_TITLE_ROWS = 30


class Row(NamedTuple):
    line: int
    cells: list[str]


def sample_rows(lines: list[str], separator: str, *, quotes: bool = True) -> list[Row]:
    """Those that are not empty, each with the line on which it starts."""
    csv.field_size_limit(MAX_LINE_LENGTH)
    quoting: Any = csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE
    reader = csv.reader(lines, delimiter=separator, quoting=quoting, skipinitialspace=True)
    rows, line = [], 1
    for cells in reader:
        rows += [Row(line, cells)] if "".join(cells).strip() else []
        line = reader.line_num + 1
    return rows


def usual_width(rows: list[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def guess_separator(head: list[str]) -> str:
    """The separator that most consistently gives several cells a row."""
    if declared := re.fullmatch(r'"?sep=([^"])"?\n', head[0], re.IGNORECASE):
        return declared[1]

    @functools.cache
    def consistency(separator: str) -> float:
        rows = sample_rows(head, separator) if any(separator in line for line in head) else []
        width = usual_width(rows)
        return sum(len(row.cells) == width for row in rows) / len(rows) if width > 1 else 0

    best = max(SEPARATORS, key=consistency)
    # R's write.table parts cells by spaces. So does prose, but not evenly.
    return " " if consistency(best) < 0.5 and consistency(" ") > 0.7 else best


def tabs_use_quotes(lines: Iterable[str], width: int) -> bool:
    """Whether a tab-separated file quotes its cells, as spreadsheets do, or has quotes as text.

    They are text if every line is a whole row, and some cell opens a quote but is not quoted.
    """
    started = has_stray_quote = False
    for line in filter(str.strip, lines):
        cells = line.split("\t")
        if started and len(cells) != width:
            return True
        started = len(cells) == width
        if started and '"' in line:
            opened = (cell.strip() for cell in cells if cell.lstrip().startswith('"'))
            has_stray_quote |= not all(re.fullmatch(r'"([^"]|"")*+"', cell) for cell in opened)
    return not has_stray_quote


def find_named_header(rows: list[Row], names: Collection[str]) -> tuple[int, int]:
    """The position of the first row that holds the most of these names, and how many it holds."""
    counts = [len(set(map(fold, row.cells)) & set(names)) for row in rows[:_MAX_TITLE_ROWS]]
    return (counts.index(max(counts)), max(counts)) if counts else (0, 0)


def skip_titles(rows: list[Row]) -> int:
    """The position of the first row that is filled like a row of the table."""
    width = usual_width(rows)
    columns = zip(*(row.cells for row in rows if len(row.cells) == width), strict=True)
    used = sum(any(map(str.strip, column)) for column in columns)
    for position, row in enumerate(islice(rows, _MAX_TITLE_ROWS)):
        filled = sum(bool(cell.strip()) for cell in row.cells)
        # A header may lack one name, that of a column of row numbers.
        if filled >= max(used - 1, min(used, 2)) and not row.cells[0].startswith("sep="):
            return position
    return 0


def looks_like_header(rows: list[Row]) -> bool:
    """Whether the first of these rows names the columns of the others."""
    first = [fold(cell) for cell in rows[0].cells]
    body = [cells for _, cells in rows if len(cells) >= len(first) and cells != rows[0].cells]
    if len(first) > 2 and first == [str(position) for position in range(len(first))]:
        return True  # what pandas writes for unnamed columns
    names = values = 0  # how many cells are out of place in their column, and how many recur
    for position, cell in enumerate(first):
        if cell not in NO_NUMBER and not is_amount(cell):
            below = set(map(fold, {cells[position] for cells in body})) - MISSING
            if sum(map(is_amount, below)) > len(below) / 2 and cell not in below:
                return True
            values += cell in below
            names += cell not in below and len(below) <= len(body) / 10
    return names > values if names or values else not any(map(is_number, first))


def guess_decimal(
    rows: list[Row], separator: str, source: str, usual: DecimalMark | None = None
) -> DecimalMark:
    """The mark that more of the numbers need. `1,234` alone could be either, and is refused."""
    doubt = None
    for parse in (parse_number, parse_amount):  # plain numbers have the first say
        points = commas = 0
        for line, cell in (
            (line, x) for line, cells in rows for x in cells if "." in x or "," in x
        ):
            with_point, with_comma = parse(cell, "."), parse(cell, ",")
            points += with_comma is None and with_point is not None
            commas += with_point is None and with_comma is not None
            is_unclear = with_point is not None and with_comma is not None
            is_dollars = parse is parse_amount and re.search("[$£¥]", cell)
            if is_unclear and not doubt and not is_dollars and ("," in cell or separator == ";"):
                doubt = f"line {line}: {cell.strip()!r} could be {with_point} or {with_comma}"
        if points != commas:
            return "." if points > commas else ","
    if doubt and not usual:
        raise InputError(f'{source}, {doubt}; set `decimal` to "." or ","')
    return usual or "."


def has_row_names(header: Row, rows: list[Row]) -> bool:
    """Whether the rows have one cell more than the header, as R's write.table gives them."""
    body = [row for row in rows if row.line > header.line]
    is_longer = usual_width(body) == len(header.cells) + 1
    return is_longer and any(
        row.cells[-1].strip() for row in body if len(row.cells) > len(header.cells)
    )
