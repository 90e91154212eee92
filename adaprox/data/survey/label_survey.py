"""The labels and the weights of streamed rows."""

from collections import defaultdict

import numpy as np

from adaprox.core.errors import InputError
from adaprox.data.cells import Column, as_cells
from adaprox.data.examples import labels_of, weights_of
from adaprox.data.features.moments import ColumnMoments
from adaprox.data.labels import (
    Labels,
    LabelTally,
    LabelUnits,
    Spread,
    numeric_labels,
    standard_labels,
)
from adaprox.data.records import Records


class LabelSurvey:
    def __init__(self, source: str, regression: bool) -> None:
        self.tally, self.regression = LabelTally(source), regression
        self.plain, self.weighted = ColumnMoments(), ColumnMoments()
        self.weight_by_name: dict[str, float] = defaultdict(float)
        self.rows, self.total_weight, self.is_weighted = 0, 0.0, False

    def add(self, records: Records) -> None:
        column, weights = labels_of(records), weights_of(records)
        assert isinstance(column, Column)
        self.rows += records.rows
        self.total_weight += weights.sum(dtype=float)
        self.is_weighted |= bool((weights != 1).any())
        if self.regression:
            self.plain.add(numbers := numeric_labels(column))
            self.weighted.add(numbers, weights=weights)
            return
        self.tally.add(column)
        cells, codes = column.distinct
        for cell, weight in zip(cells, np.bincount(codes, weights), strict=True):
            for name in filter(None, cell.split(",") if column.holds_lists else [cell]):
                self.weight_by_name[name] += weight

    @property
    def mean_weight(self) -> float | None:
        return self.total_weight / self.rows if self.is_weighted else None

    def conclude(self, units: LabelUnits | None) -> tuple[Labels, Spread, list[str]]:
        if not self.total_weight:
            raise InputError(f"{self.tally.source}: every weight is 0")
        if self.regression:
            labels = Labels("regression")
            if units:
                labels = standard_labels(*self.plain.of_first(), units)
            mean, deviation = self.weighted.of_first()
            means = np.array([mean - labels.offset]) / labels.scale
            return labels, Spread(means, (deviation / labels.scale) ** 2), []
        labels, note = self.tally.conclude()
        names = Column(as_cells(list(self.weight_by_name)), self.tally.source)
        positions = Labels("multiclass", labels.names).encode(names)
        totals = np.bincount(positions, list(self.weight_by_name.values()), len(labels.names))
        return labels, Spread(totals / self.total_weight), [note]
