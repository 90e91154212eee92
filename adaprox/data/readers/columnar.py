"""Tables that know their own columns: Parquet, JSON Lines and DataFrames."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adaprox.core.errors import InputError
from adaprox.data.cells import Column
from adaprox.data.data_keys import File, Frame
from adaprox.data.files import BLOCK_SIZE, empty_file, open_binary, text_lines
from adaprox.data.records import Table
from adaprox.data.spelling import fold


def read_columnar(file: File, found: str | None) -> Table:
    [table] = columnar_blocks(file, found, math.inf)
    return table


def columnar_blocks(file: File, found: str | None, size: float) -> Iterator[Table]:
    """Tables of about `size` bytes."""
    try:
        if isinstance(file, Frame):
            yield _as_table(_from_frame(file.table), str(file))
        else:
            yield from (_from_parquet if found == "parquet" else _from_json_lines)(file, size)
    except (pa.ArrowException, UnicodeError, OverflowError) as error:
        raise InputError(f"{file}: not a usable table: {error}") from None


def _as_table(
    table: pa.Table, source: str, lines: np.ndarray | None = None, unit: str = "line"
) -> Table:
    """A struct gives a column for each field, and a list of numbers one for each place."""
    if not table.num_rows or not table.num_columns:
        raise empty_file(source)
    named = [
        each
        for name, values in zip(table.column_names, table.columns, strict=True)
        for each in _flattened(fold(name), values.combine_chunks())
        if not name.startswith("__index_level_")  # pandas keeps its index there
    ]
    name, count = Counter(name for name, _ in named).most_common(1)[0]
    if count > 1:
        raise InputError(f"{source}: {count} columns are named {name!r}")
    columns = {
        name: Column(_spelt(x), source, lines, name, holds_lists=_is_list(x), unit=unit)
        for name, x in named
    }
    return Table(columns, source)


def holds_only_numbers(frame: Any) -> bool:
    try:
        np.asarray(frame, float)
    except (TypeError, ValueError):
        return False
    return True


def _from_frame(frame: Any) -> pa.Table:
    if not hasattr(frame, "iloc"):
        return pa.table(frame)
    # By columns, since one of pandas's may mix numbers and words, which Arrow refuses.
    columns = (
        x.astype("string") if x.dtype == object and not x.map(np.ndim).any() else x
        for _, x in frame.items()
    )
    return pa.table([pa.array(x) for x in columns], list(map(str, frame.columns)))


def _from_parquet(path: Path, size: float) -> Iterator[Table]:
    from pyarrow import parquet

    with open_binary(path) as file:
        if size == math.inf:
            yield _as_table(parquet.ParquetFile(pa.BufferReader(file.read())).read(), str(path))
            return
        stored, first = parquet.ParquetFile(file, buffer_size=BLOCK_SIZE, pre_buffer=False), 0
        if not stored.metadata.num_rows:
            raise empty_file(path)
        group = stored.metadata.row_group(0)
        # Its bytes are encoded ones, and each cell is about to be spelt out.
        row_size = group.total_byte_size / max(group.num_rows, 1) + 16 * group.num_columns
        for batch in stored.iter_batches(math.ceil(size / row_size)):
            rows, first = first + np.arange(len(batch)), first + len(batch)
            yield _as_table(pa.table(batch), str(path), rows, "row")


def _from_json_lines(path: Path, size: float) -> Iterator[Table]:
    rows, held = dict[int, str](), 0
    for number, line in enumerate(text_lines(path, "utf-8"), 1):
        if line.strip():
            if held >= size:
                yield _as_table(_json_table(path, rows), str(path), np.array(list(rows)))
                rows, held = {}, 0
            rows[number], held = line, held + len(line)
    yield _as_table(_json_table(path, rows), str(path), np.array(list(rows)))


def _json_table(path: Path, rows: dict[int, str]) -> pa.Table:
    from pyarrow import json as arrow_json

    content = "".join(rows.values()).encode()
    try:
        options = arrow_json.ReadOptions(block_size=max(2**22, 8 * max(map(len, rows.values()))))
        table = arrow_json.read_json(pa.py_buffer(content), options)
        if len(table) == len(rows):
            return table
    except pa.ArrowInvalid:
        pass
    # Arrow names no line, and refuses a column that mixes numbers and words.
    objects = [_json_object(path, *row) for row in rows.items()]
    names = dict.fromkeys(name for each in objects for name in each)
    return pa.table({name: [each.get(name) for each in objects] for name in names})


def _json_object(path: Path, number: int, line: str) -> dict[str, Any]:
    try:
        found = json.loads(line, parse_int=str, parse_float=str, parse_constant=str)
    except (ValueError, RecursionError):
        found = None
    if not isinstance(found, dict):
        raise InputError(f"{path}, line {number}: not one whole JSON object")
    return {name: str(x).lower() if isinstance(x, bool) else x for name, x in found.items()}


def _is_list(values: pa.Array) -> bool:
    return isinstance(values, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray)


def _flattened(name: str, values: pa.Array) -> list[tuple[str, pa.Array]]:
    if isinstance(values, pa.StructArray):
        parts = list(
            zip((fold(field.name) for field in values.type), values.flatten(), strict=True)
        )
    elif _is_list(values) and pa.types.is_floating(values.type.value_type):
        lengths = pc.list_value_length(values)
        if len(sizes := lengths.drop_null().unique()) != 1:
            raise pa.ArrowInvalid(f"the lists of numbers in {name!r} differ in length")
        parts = [(str(i), pc.list_element(values, i)) for i in range(sizes[0].as_py())]
    else:
        return [(name, values)]
    return [each for key, part in parts for each in _flattened(f"{name}.{key}", part)]


def _spelt(values: pa.Array) -> pa.Array:
    """As a CSV file would hold them."""
    if _is_list(values):
        values = pc.binary_join(values.cast(pa.list_(pa.string())), ",")
    return pc.utf8_trim_whitespace(values.cast(pa.large_string()).fill_null(""))
