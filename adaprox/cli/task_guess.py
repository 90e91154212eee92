"""Works out what a file's labels ask for."""

import re
from typing import NamedTuple

import numpy as np

from adaprox.data.cells import Column
from adaprox.data.examples import labels_of
from adaprox.data.features.column_kinds import holds_numbers
from adaprox.data.labels import fit_labels, numeric_labels
from adaprox.data.records import Indicators, Records
from adaprox.data.spelling import fold
from adaprox.linear.config_keys import TaskName

FEW_VALUES = 10
_CLASS_NAME = re.compile(r"class|category|topic|type|code|(\b|_)id\b")


class Guess(NamedTuple):
    task: TaskName
    reason: str


def guess_task(records: Records, is_libsvm: bool) -> Guess:
    labels = labels_of(records)
    if isinstance(labels, Indicators) or lists_labels(labels) or not holds_numbers(labels):
        return guess_classes(labels)
    values, counts = np.unique(numeric_labels(labels), return_counts=True)
    if records.queries is not None and _has_pairs(records.queries, labels.distinct[1]):
        return Guess("ranking", "the rows have queries, and grades within them")
    if is_libsvm and values.tolist() == [-1, 0, 1]:
        raise labels.error(
            int(np.argmax(labels.numbers() == 0)),
            "among -1 and +1 marks a row with no label in SVMlight; remove such rows or, "
            "if it is a third class, add task=multiclass",
        )
    if len(values) > 2 and (reason := _why_measured(values, counts, labels.name)):
        return Guess("regression", f"the label has {len(values):,} different numbers, {reason}")
    return guess_classes(labels)


def guess_classes(labels: Column | Indicators) -> Guess:
    if isinstance(labels, Indicators) or lists_labels(labels):
        return Guess("multilabel", "a row may have several labels")
    count = len(fit_labels(labels, regression=False)[0].names)
    return Guess(
        "binary" if count == 2 else "multiclass", f"the label has {count:,} values, which recur"
    )


def lists_labels(labels: Column) -> bool:
    """In a table: cells are made of fewer parts than there are cells, or of whole other cells."""
    cells = labels.distinct[0]
    if labels.holds_lists:
        return any("," in cell for cell in cells)
    if not any(re.search("[,;|]", cell) for cell in cells) or holds_numbers(labels):
        return False
    lists = {frozenset(map(fold, re.split("[,;|]", cell))) - {""} for cell in cells}
    alone, together = (
        set().union(*(x for x in lists if (len(x) > 1) == many)) for many in (False, True)
    )
    return bool(together) and (
        len(alone & together) > len(together) / 2
        or len(together) < sum(len(x) > 1 for x in lists) / 2
    )


def _has_pairs(queries: np.ndarray, grades: np.ndarray) -> bool:
    return np.unique(np.stack([queries, grades]), axis=1).shape[1] > len(np.unique(queries))


def _why_measured(values: np.ndarray, counts: np.ndarray, name: str) -> str | None:
    """Why these numbers are amounts, and not the codes of classes."""
    if (values % 1).any():
        return "not all whole"
    if counts.mean() < 2:
        return "which seldom recur"
    if _CLASS_NAME.search(name):
        return None
    if len(values) <= FEW_VALUES:
        return "all of them round" if not (values % 1000).any() else None
    if values[0] not in (0, 1) or len(values) < 0.9 * np.ptp(values):
        return "which do not count up from 0 or 1"
    # The sizes of classes are even, or else unrelated. A measurement's rise and fall smoothly.
    is_even = counts.min() >= max(counts.mean() / 4, 3)
    sizes = np.log(counts)
    is_rough = counts.mean() >= 10 and np.mean(np.diff(sizes) ** 2) > sizes.var()
    return None if is_even or is_rough else "which thin out as those of a measurement do"
