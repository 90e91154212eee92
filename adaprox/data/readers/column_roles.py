"""Which column of a training table is the label, and which are vectors or only an index."""

import re
from collections.abc import Collection
from dataclasses import replace

import pyarrow.compute as pc

from adaprox.data.cells import Column
from adaprox.data.data_keys import DataConfig
from adaprox.data.features.column_kinds import holds_numbers, reason_to_ignore
from adaprox.data.records import Table
from adaprox.data.spelling import fold

_LABEL_NAMES = ("label", "target", "class", "y")
FEW_CLASSES = 20


def as_meant(table: Table, config: DataConfig) -> Table:
    """Without pandas's index, and with vectors spread out. What the config names stays as it is."""
    keys = config.label, config.weight, config.order_by, config.group_by, *(config.columns or ())
    named = {fold(key) for key in keys if key}
    columns = {
        name: column
        for name, column in table.columns.items()
        if name in named or not column.is_index or reason_to_ignore(column) == "dates"
    }
    table = replace(table, columns=columns or table.columns)
    if not config.label:
        named.add(guess_label(table, config.weight and fold(config.weight)))
    return with_vectors(table, table.columns.keys() - named)


def with_vectors(table: Table, names: Collection[str]) -> Table:
    """Of these columns, each with equally long lists of integers gives one for each place."""
    parts = (_places(x) if name in names else [x] for name, x in table.columns.items())
    return replace(table, columns={x.name: x for part in parts for x in part})


def _places(column: Column) -> list[Column]:
    if not column.holds_lists or pc.any(pc.match_substring_regex(column.cells, r"[^-\d,]")).as_py():
        return [column]
    lists = pc.split_pattern(pc.if_else(pc.equal(column.cells, ""), None, column.cells), ",")
    if len(lengths := pc.list_value_length(lists).drop_null().unique()) != 1:
        return [column]
    places = (pc.list_element(lists, i).fill_null("") for i in range(lengths[0].as_py()))
    return [
        replace(column, cells=cells, name=f"{column.name}.{i}", holds_lists=False)
        for i, cells in enumerate(places)
    ]


def guess_label(table: Table, weight: str | None) -> str:
    """A column named as labels are; else the last, unless only the first could hold classes."""
    for name in _LABEL_NAMES:
        if name in table.columns:
            return name
    columns = [x for name, x in table.columns.items() if name != weight] or [
        *table.columns.values()
    ]
    last = next((column for column in columns[::-1] if not reason_to_ignore(column)), columns[-1])
    has_classes = [len(column.distinct[0]) <= len(table) / 2 for column in (columns[0], last)]
    is_first = has_classes == [True, False] and (
        not holds_numbers(last) or _only_the_first_has_classes(columns)
    )
    return columns[0].name if is_first else last.name


def _only_the_first_has_classes(columns: list[Column]) -> bool:
    """A last column of numbers with a name of its own, unlike `x7` and `x8`, is still the label."""
    stems = {re.sub(r"\d+$", "", column.name) for column in columns[1:][-2:]}
    most = min(FEW_CLASSES, len(columns[0]) / 2)
    are_few = (len(column.cells.unique()) <= most for column in columns)
    return len(columns) > 2 and len(stems) == 1 and next(are_few) and not any(are_few)
