"""Tables that know their own columns: Parquet, JSON Lines and DataFrames."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adaprox.core.errors import InputError
from adaprox.data.cells import Column
from adaprox.data.data_keys import File, Frame
from adaprox.data.files import empty_file, open_binary, text_lines
from adaprox.data.records import Table
from adaprox.data.spelling import fold


def read_columnar(file: File, found: str | None) -> Table:
    """A struct gives a column for each field, and a list of numbers one for each place."""
    source, lines = str(file), None
    try:
        if isinstance(file, Frame):
            table = _from_frame(file.table)
        elif found == "parquet":
            table = _from_parquet(file)
        else:
            table, lines = _from_json_lines(file)
        if not table.num_rows or not table.num_columns:
            raise empty_file(source)
        named = [
            each
            for name, values in zip(table.column_names, table.columns, strict=True)
            for each in _flattened(fold(name), values.combine_chunks())
            if not name.startswith("__index_level_")  # pandas keeps its index there
        ]
        columns = {
            name: Column(_spelt(x), source, lines, name, holds_lists=_is_list(x))
            for name, x in named
        }
    except (pa.ArrowException, UnicodeError, OverflowError) as error:
        raise InputError(f"{source}: not a usable table: {error}") from None
    name, count = Counter(name for name, _ in named).most_common(1)[0]
    if count > 1:
        raise InputError(f"{source}: {count} columns are named {name!r}")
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


def _from_parquet(path: Path) -> pa.Table:
    from pyarrow import parquet

    with open_binary(path) as file:
        return parquet.ParquetFile(pa.BufferReader(file.read())).read()


def _from_json_lines(path: Path) -> tuple[pa.Table, np.ndarray]:
    from pyarrow import json as arrow_json

    rows = {n: line for n, line in enumerate(text_lines(path, "utf-8"), 1) if line.strip()}
    content = "".join(rows.values()).encode()
    try:
        options = arrow_json.ReadOptions(block_size=max(2**22, 8 * max(map(len, rows.values()))))
        table = arrow_json.read_json(pa.py_buffer(content), options)
        if len(table) == len(rows):
            return table, np.array(list(rows))
    except pa.ArrowInvalid:
        pass
    # Arrow names no line, and refuses a column that mixes numbers and words.
    objects = [_json_object(path, *row) for row in rows.items()]
    names = dict.fromkeys(name for each in objects for name in each)
    return pa.table({name: [each.get(name) for each in objects] for name in names}), np.array(
        list(rows)
    )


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
