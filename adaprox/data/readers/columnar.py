"""Tables that know their own columns: Parquet, JSON Lines and DataFrames."""

import functools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adaprox.core.errors import InputError
from adaprox.data.cells import Column, as_cells
from adaprox.data.data_keys import File, Frame
from adaprox.data.files import BLOCK_SIZE, empty_file, open_binary
from adaprox.data.readers.json_lines import json_tables
from adaprox.data.records import Table
from adaprox.data.spelling import fold


def columnar_blocks(
    file: File, found: str | None, size: float = math.inf, in_seconds: bool = True
) -> Iterator[Table]:
    """Tables of about `size` bytes."""
    as_table = functools.partial(_as_table, str(file), in_seconds)
    try:
        if isinstance(file, Frame):
            yield as_table(_from_frame(file.table), None, "row")
        elif found == "parquet":
            yield from (as_table(x, rows, "row") for x, rows in _parquet_tables(file, size))
        else:
            yield from (as_table(x, lines, "line") for x, lines in json_tables(file, size))
    except MemoryError:
        raise
    except (pa.ArrowException, UnicodeError, OverflowError) as error:
        raise InputError(f"{file}: not a usable table: {error}") from None


def _as_table(
    source: str, in_seconds: bool, table: pa.Table, lines: np.ndarray | None, unit: str
) -> Table:
    """A struct gives a column for each field, and a list of numbers one for each place."""
    named = [
        each
        for name, values in zip(table.column_names, table.columns, strict=True)
        for each in _flattened(fold(name), values.combine_chunks())
        if not name.startswith("__index_level_")  # pandas keeps its index there
    ]
    if not named or not table.num_rows:
        raise empty_file(source)
    name, count = Counter(name for name, _ in named).most_common(1)[0]
    if count > 1:
        raise InputError(f"{source}: {count} columns are named {name!r}")
    indexes = (table.schema.pandas_metadata or {}).get("index_columns", ())
    index_names, columns = {fold(x) for x in indexes if isinstance(x, str)}, {}
    for name, values in named:
        cells, fault = _spelt(_in_seconds(values) if in_seconds else values)
        column = Column(cells, source, lines, name, holds_lists=_is_list(values), unit=unit)
        columns[name] = replace(column, is_index=name in index_names, fault=fault)
    return Table(columns, source)


def holds_only_numbers(frame: Any) -> bool:
    try:
        np.asarray(frame, float)
    except (TypeError, ValueError):
        return False
    return not any(pa.types.is_temporal(x.type) for x in _from_frame(frame[:0]).schema)


def _from_frame(frame: Any) -> pa.Table:
    if not hasattr(frame, "iloc"):
        return pa.table(frame)
    # By columns, since one of pandas's may mix numbers and words, which Arrow refuses.
    columns = (
        x.astype("string") if x.dtype == object and not x.map(np.ndim).any() else x
        for _, x in frame.items()
    )
    return pa.table([pa.array(x) for x in columns], list(map(str, frame.columns)))


def _parquet_tables(path: Path, size: float) -> Iterator[tuple[pa.Table, np.ndarray]]:
    from pyarrow import parquet

    with open_binary(path) as file:
        stored, first = parquet.ParquetFile(file, buffer_size=BLOCK_SIZE, pre_buffer=False), 0
        if not (total := stored.metadata.num_rows):
            raise empty_file(path)
        group = stored.metadata.row_group(0)
        # Its bytes are encoded ones, and each cell is about to be spelt out.
        row_size = group.total_byte_size / max(group.num_rows, 1) + 16 * group.num_columns
        batches = stored.iter_batches(math.ceil(min(size / max(row_size, 1), total)))
        for table in [stored.read()] if size == math.inf else map(pa.table, batches):
            yield table, first + np.arange(len(table))
            first += len(table)


def _in_seconds(values: pa.Array) -> pa.Array:
    """Each file has its own unit for durations and times of day."""
    if pa.types.is_duration(values.type):
        durations = values.to_numpy(zero_copy_only=False)
        return pa.array(durations / np.timedelta64(1, "s"), from_pandas=True)
    return values.cast(pa.time32("s"), safe=False) if pa.types.is_time(values.type) else values


def _is_list(values: pa.Array) -> bool:
    return type(values) in (pa.ListArray, pa.LargeListArray, pa.FixedSizeListArray)  # a map is not


def _holds_floats(values: pa.Array) -> bool:
    return _is_list(values) and pa.types.is_floating(values.type.value_type)


def _lengths(lists: pa.Array) -> pa.Array:
    return pc.list_value_length(lists).drop_null().unique()


def _flattened(name: str, values: pa.Array) -> list[tuple[str, pa.Array]]:
    if isinstance(values, pa.StructArray):
        parts = list(
            zip((fold(field.name) for field in values.type), values.flatten(), strict=True)
        )
    elif _holds_floats(values) and len(sizes := _lengths(values)) == 1:
        parts = [(str(i), pc.list_element(values, i)) for i in range(sizes[0].as_py())]
    else:
        return [(name, values)]
    return [each for key, part in parts for each in _flattened(f"{name}.{key}", part)]


def _spelt(values: pa.Array) -> tuple[pa.Array, str]:
    """As a CSV file would hold them; or else empty cells, and why."""
    if _holds_floats(values) and len(_lengths(values)):
        return as_cells([""] * len(values)), "its lists of numbers differ in length"
    try:
        cells = _joined(values) if _is_list(values) else values
        return pc.utf8_trim_whitespace(cells.cast(pa.large_string()).fill_null("")), ""
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return as_cells([""] * len(values)), f"its type, {values.type}, cannot be read"


def _joined(lists: pa.Array) -> pa.Array:
    """A null is left out, except among integers, whose places may count."""
    keeps_places = pa.types.is_integer(lists.type.value_type)
    lists = lists.cast(pa.list_(pa.string()))
    if not lists.values.null_count:
        return pc.binary_join(lists, ",")
    rows = (row or () for row in lists.to_pylist())
    return as_cells([",".join(x or "" for x in row if x or keeps_places) for row in rows])
