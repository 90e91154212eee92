"""The cells of a delimited file whose layout is known, as Arrow parses them on all the cores.

Arrow's own streaming reader would take the decoded text on a thread of its own, which hangs or
crashes a Python that exits before the file's end.
"""

import functools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from adaprox.core.errors import InputError
from adaprox.core.system.threads import on_all_cores
from adaprox.data.limits import MAX_LINE_LENGTH
from adaprox.data.readers.dialect import Dialect
from adaprox.data.readers.layout import sample_rows
from adaprox.data.text import text_blocks

BYTES_FOR_A_COLUMN = 2**14  # in a piece, so that the work for each column is worth starting
_QUOTED = '"(?:[^"]|"")*"'


class CsvChunk(NamedTuple):
    cells: pa.Table
    lines: np.ndarray
    is_blank: np.ndarray  # with not even a separator
    size: int  # of its text


def pieces(file: Dialect) -> Iterator[CsvChunk]:
    return on_all_cores(functools.partial(_parsed, file), _whole_rows(file))


def _whole_rows(file: Dialect) -> Iterator[tuple[int, str]]:
    """Blocks that end outside quotes, each with its first line. Arrow would pass an open quote."""
    ends = rf"\x{{{ord(file.separator):x}}}\n"
    cell = rf' *(?:{_QUOTED} *|[^" {ends}][^{ends}]*|)'
    rows, rest, line = rf"\A(?:(?:{cell}[{ends}])*{cell}\n)?", "", file.first_line
    least = BYTES_FOR_A_COLUMN * len(file.names)
    for first, block in text_blocks(file.path, file.encoding, least):
        block, rest = rest + block.split("\n", max(file.first_line - first, 0))[-1], ""
        if file.quotes and '"' in block:
            rest = pc.replace_substring_regex(block, rows, "", max_replacements=1).as_py()
        if whole := block.removesuffix(rest):
            yield line, whole
            line += whole.count("\n")
        if len(rest) > MAX_LINE_LENGTH:
            break
    if rest:
        raise InputError(
            f"{file.path}, line {line}: a quoted cell is not closed properly; "
            "if quotes are plain text in this file, set `quotes: false`"
        )


def _parsed(file: Dialect, block: tuple[int, str]) -> CsvChunk:
    (first, text), uneven = block, dict[int, str]()
    separator = file.separator if file.separator.isascii() else "\x1f"
    content = _tidied(file, text, separator).encode()

    def set_aside(row: Any) -> str:
        uneven[row.number - 1] = row.text
        return "skip"

    is_quoted = file.quotes and '"' in text
    cells = csv.read_csv(
        pa.py_buffer(content),
        csv.ReadOptions(column_names=file.names, use_threads=False, block_size=len(content) + 1),
        csv.ParseOptions(
            delimiter=separator,
            quote_char=is_quoted and '"',
            newlines_in_values=is_quoted,
            invalid_row_handler=set_aside,
        ),
        csv.ConvertOptions(column_types=dict.fromkeys(file.names, pa.large_string())),
    )
    is_uneven = np.isin(np.arange(len(cells) + len(uneven)), list(uneven))
    found = (sample_rows([row], separator, quotes=file.quotes) for row in uneven.values())
    if rows := [each[0].cells if each else [] for each in found]:
        fitted = ([[*row[i : i + 1], ""][0] for row in rows] for i in range(len(file.names)))
        cells = pa.concat_tables([cells, pa.table(list(fitted), schema=cells.schema)])
        cells = cells.take(is_uneven.argsort(kind="stable").argsort())  # back to their places
    heights = np.ones(len(cells), int)
    if is_quoted and text.count("\n") > len(cells):
        heights += sum(pc.count_substring(column, "\n").to_numpy() for column in cells.columns)
    lines, is_blank = first + heights.cumsum() - heights, np.zeros(len(cells), bool)
    for place, row in zip(uneven, rows, strict=True):
        is_blank[place] = not row and separator not in uneven[place].strip(" ")
        _require_whole(row, lines[place], file)
    return CsvChunk(cells, lines, is_blank, len(content))


def _tidied(file: Dialect, text: str, separator: str) -> str:
    """As Arrow takes it: with one byte between cells, and no padding before a quote."""
    is_padded = file.quotes and '"' in text and ' "' in text
    if is_padded or file.separator == " " or separator != file.separator:
        start = rf"(?m)(?:^|({re.escape(file.separator)})) *+({_QUOTED})?"
        text = re.sub(start, lambda x: separator * bool(x[1]) + (x[2] or ""), text)
    # Arrow would skip an empty line without counting it.
    return re.sub(r"(?m)^\n", " \n", text) if text[0] == "\n" or "\n\n" in text else text


def _require_whole(row: list[str], line: int, file: Dialect) -> None:
    """A separator too many or too few at a line's end is forgiven."""
    width = len(file.names)
    lost, extra = file.names[len(row) :], row[width:]
    is_whole = all(name.startswith("unnamed ") for name in lost) or not row
    if "".join(extra).strip() or not is_whole:
        cause = "is it cut off?" if lost else "does a cell hold the separator without quotes?"
        raise InputError(
            f"{file.path}, line {line}: expected {width} cells, found {len(row)}; {cause}"
        )
