"""Looks for what would flatter a held-out score: rows in time order, copies, groups and leaks."""

import re
import shlex
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from adaprox.data.data_keys import DataConfig
from adaprox.data.examples import labels_of
from adaprox.data.features.association import classes_of, disagreement, gives_away
from adaprox.data.features.column_kinds import kinds_of
from adaprox.data.features.one_column import IF_NOT_NUMBERS
from adaprox.data.labels import numeric_labels
from adaprox.data.readers import Reader, TableReader
from adaprox.data.records import Indicators, Records, Table
from adaprox.data.splitting.row_groups import first_copies, times_of

_NAME_OF_TIMES = re.compile(r"(.*[ _.])?((date|time){1,2}(stamp)?|ts|epoch|period|year|week|day)")
FEWEST_TIMES, FEWEST_DISTINCT_ROWS, MANY_DISTINCT_ROWS = 10, 20, 100
LEAK_ROWS, LEAK_FEATURES = 2000, 200
MANY_VALUES, MOST_DISAGREEMENT = 30, 0.8


class Audit:
    def __init__(self, records: Records, config: DataConfig, is_regression: bool) -> None:
        self.records, self.config = records, config
        table = records.inputs
        self.kinds = kinds_of(table, records.reserved, config) if isinstance(table, Table) else {}
        self.first_copies = first_copies(records, config)
        self.is_first = self.first_copies == np.arange(records.rows)
        if isinstance(labels := labels_of(records), Indicators):
            self.targets = classes_of(labels.matrix)
        else:
            self.targets = numeric_labels(labels) if is_regression else labels.distinct[1]

    def split(self, row_length: float) -> tuple[dict[str, Any], list[str]]:
        """The keys of `data:` for a fair split, and a note on a doubt that remains."""
        if self.records.queries is not None or self.config.group_by:
            return {}, []
        if name := next(filter(self._is_sorted_by_time, self.kinds), None):
            return {"order_by": name, "group_copies": self._has_copies(row_length)}, []
        notes = [
            f"The rows are not in the order of {name!r}, so the score is for rows of the same "
            f"period. For later ones, {to_add(f'order_by={name}')}"
            for name, kind in self.kinds.items()
            if kind == "date" and not (self.config.order_by or self.config.test)
        ]
        return {"group_copies": self._has_copies(row_length)}, notes[:1]

    def _is_sorted_by_time(self, name: str) -> bool:
        """Forwards or backwards, and give or take a few late arrivals."""
        kind, table = self.kinds[name], self.records.inputs
        if kind != "date" and not (kind in ("number", "bins") and _NAME_OF_TIMES.fullmatch(name)):
            return False
        assert isinstance(table, Table)
        times = times_of(table.column(name), self.config.day_first)
        times = times[~np.isnan(times)]
        if len(times) < len(table) / 2 or len(np.unique(times)) < FEWEST_TIMES:
            return False
        ranks = np.searchsorted(np.sort(times), times)
        return abs(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]) > 0.95

    def _has_copies(self, row_length: float) -> bool:
        """Short rows, and those whose labels differ, recur by chance, as they will later."""
        is_copy = ~self.is_first
        if is_copy.mean() < 0.01 or self.is_first.sum() < FEWEST_DISTINCT_ROWS or row_length <= 3:
            return False
        shares = np.unique(self.targets, return_counts=True)[1] / len(self.targets)
        agree = (self.targets == self.targets[self.first_copies])[is_copy].mean()
        return bool(agree > (1 + shares @ shares) / 2)

    def recurring(self, split: dict[str, Any]) -> str | None:
        """The column of many values whose rows agree most, if a random split would part them."""
        table, config = self.records.inputs, self.config
        is_fair = split.get("order_by") or config.first_set("order_by", "group_by", "test")
        if is_fair or not isinstance(table, Table):
            return None
        pool = np.flatnonzero(self.is_first | (not split["group_copies"]))
        rows = np.random.default_rng(0).permutation(pool)[: 100 * LEAK_ROWS]
        shares = {
            name: disagreement(table.column(name).distinct[1][rows], True, self.targets[rows])
            for name, kind in self.kinds.items()
            if kind in ("category", "text") and len(table.column(name).distinct[0]) >= MANY_VALUES
        }
        found = [name for name, share in shares.items() if share < MOST_DISAGREEMENT]
        return min(found, key=shares.__getitem__, default=None)

    def leaks(self, reader: Reader) -> list[str]:
        # A copy would be its row's neighbour, and agree with it whatever the column.
        pool = np.flatnonzero(self.is_first | (self.is_first.sum() < MANY_DISTINCT_ROWS))
        rows = np.random.default_rng(0).permutation(pool)[:LEAK_ROWS]
        found = [
            name
            for name, values, is_category in self._columns(rows, reader)
            if gives_away(values, is_category, self.targets[rows])
        ]
        return [
            f"Warning: {name!r} alone gives the label away. If it will not be known when you "
            "predict, the score is too good: "
            + (to_add(f"columns.{name}=ignore") if self.kinds else "remove it from the file")
            for name in found[:5]
        ]

    def _columns(self, rows: np.ndarray, reader: Reader) -> Iterator[tuple[str, np.ndarray, bool]]:
        """Of a matrix, those that are set most often."""
        if isinstance(table := self.records.inputs, Table):
            for name, kind in self.kinds.items():
                if kind in ("number", "bins", "category"):
                    column, is_category = table.column(name)[rows], kind == "category"
                    values = column.distinct[1] if is_category else column.numbers(IF_NOT_NUMBERS)
                    yield name, values, is_category
            return
        assert not isinstance(reader, TableReader)
        sample = sparse.csr_array(table[rows])
        features, counts = np.unique(sample.indices, return_counts=True)
        fullest = features[np.argsort(-counts, kind="stable")[:LEAK_FEATURES]]
        for feature, values in zip(fullest, sample[:, fullest].toarray().T, strict=True):
            yield reader.feature_name(int(feature)), values, False


def to_add(key: str) -> str:
    return f"add {shlex.quote(f'data.{key}')}"
