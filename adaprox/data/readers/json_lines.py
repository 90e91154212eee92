"""JSON Lines as Arrow tables."""

import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic import TypeAdapter, ValidationError

from adaprox.core.errors import InputError
from adaprox.data.files import empty_file
from adaprox.data.spelling import MISSING, fold
from adaprox.data.text import find_encoding, text_lines

_parse_object = TypeAdapter(dict[str, Any]).validate_json


def json_tables(path: Path, size: float) -> Iterator[tuple[pa.Table, np.ndarray]]:
    """Tables of about `size` bytes, each with its rows' lines."""
    rows, held = dict[int, dict[str, Any]](), 0
    for number, line in enumerate(text_lines(path, find_encoding(path, None)), 1):
        if line.strip():
            if held >= size:
                yield pa.table(_columns(list(rows.values()))), np.array(list(rows))
                rows, held = {}, 0
            try:
                rows[number], held = _parse_object(line), held + len(line)
            except ValidationError as error:
                cause = error.errors()[0]["msg"].partition(" at line")[0]
                raise InputError(
                    f"{path}, line {number}: not one whole JSON object ({cause})"
                ) from None
    if not rows:
        raise empty_file(path)
    yield pa.table(_columns(list(rows.values()))), np.array(list(rows))


def _columns(objects: list[dict[str, Any]], prefix: str = "") -> dict[str, pa.Array]:
    """An inner object's fields get dotted names."""
    columns: dict[str, pa.Array] = {}
    for key in dict.fromkeys(chain.from_iterable(objects)):
        values = [each.get(key) for each in objects]
        if dict in set(map(type, values)):
            columns |= _columns([x if type(x) is dict else {} for x in values], f"{prefix}{key}.")
            if not any(values := [None if type(x) is dict else x for x in values]):
                continue
        columns[prefix + key] = _column(values)
    return columns


def _column(values: list[Any]) -> pa.Array:
    """Of one type if they have one, and else as they were spelt."""
    if has_lists := list in set(map(type, values)):
        values = [x if isinstance(x, list) else _as_list(x) for x in values]
    items = chain.from_iterable(filter(None, values)) if has_lists else values
    if bool not in set(map(type, items)):  # beside numbers, Arrow would make them 0 and 1
        with suppress(pa.ArrowException, OverflowError):
            return pa.array(values)
    return pa.array([x and list(map(_spelt, x)) if has_lists else _spelt(x) for x in values])


def _as_list(value: Any) -> list[Any] | None:
    return None if value is None or fold(str(value)) in MISSING else [value]


def _spelt(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)
