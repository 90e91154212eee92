"""From labels as a file spelt them to targets."""

from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from functools import cached_property
from reprlib import repr as brief
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from adaprox.core.errors import InputError
from adaprox.data.cells import Column
from adaprox.data.features.moments import ColumnMoments
from adaprox.data.limits import MAX_CLASSES, check_entries
from adaprox.data.records import Indicators
from adaprox.data.spelling import MISSING, NO_NUMBER, fold, is_amount

_IF_NUMBERS = "to predict a number, choose a regression loss"
_TO_SKIP = "; data.skip_unlabelled=true, or --skip-unlabelled in `evaluate`, skips such rows"
_NOR_WEIGHTS = "; a line that starts with `label:weight` is not read"


@dataclass(frozen=True)
class Labels:
    """The task, and its labels in the order of the targets. Of two, the second is positive."""

    kind: Literal["binary", "multiclass", "multilabel", "regression"]
    names: tuple[str, ...] = ()
    # A number's target is its distance from `offset`, in units of `scale`.
    offset: float = field(default=0.0, repr=False)
    scale: float = field(default=1.0, repr=False)

    def encode(self, labels: Column | Indicators) -> np.ndarray:
        if isinstance(labels, Indicators):
            if (self.kind, self.names) != ("multilabel", labels.names):
                raise _misshapen(labels.source)
            return labels.matrix
        if self.kind == "regression":
            return ((numeric_labels(labels) - self.offset) / self.scale).astype(np.float32)

        cells, codes = labels.distinct
        if self.kind != "multilabel":
            positions = [self._position(cell, labels, cell) for cell in cells]
            return np.array(positions, np.int32)[codes]
        if not labels.holds_lists:
            raise _misshapen(labels.source)
        check_entries(len(labels) * len(self.names), f"{labels.source}: the labels", "use fewer")
        indicators = np.zeros((len(cells), len(self.names)), bool)
        for row, cell in zip(indicators, cells, strict=True):
            row[[self._position(name, labels, cell) for name in cell.split(",") if name]] = True
        return indicators[codes]

    @cached_property
    def _positions(self) -> dict[Decimal | str, int]:
        return {_meaning(name): position for position, name in enumerate(self.names)}

    def _position(self, name: str, column: Column, cell: str) -> int:
        position = self._positions.get(_meaning(name))
        if position is None:
            place = column.place(int(np.argmax(column.equals(cell))))
            raise InputError(
                f"{place}: the label {brief(name)} is not among those of the training data, "
                f"{brief(list(self.names))}{_TO_SKIP * (fold(name) in MISSING)}"
            )
        return position


class Spread(NamedTuple):
    """Of the training targets: all that a constant guess can know."""

    means: np.ndarray  # each label's share of the rows, or the mean of a number
    variance: float = 0.0  # of a number


class LabelTally:
    """Counts the labels of a training file, block by block, to find its classes."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.counts: Counter[str] = Counter()
        self.first_places: dict[str, str] = {}
        self.is_multilabel = self.is_libsvm = False

    def add(self, column: Column) -> None:
        self.is_libsvm = column.holds_lists and not column.name
        cells, codes = column.distinct
        _, first_rows, counts = np.unique(codes, return_index=True, return_counts=True)
        for cell, row, count in zip(cells, first_rows, counts, strict=True):
            names = cell.split(",") if column.holds_lists else [cell]
            self.is_multilabel |= len(names) > 1
            for name in names:
                self.counts[name] += int(count)
                self.first_places.setdefault(name, column.place(row))
            if len(self.counts) > MAX_CLASSES:
                raise InputError(
                    f"{column.place(row)}: more than the limit of {MAX_CLASSES:,} different "
                    f"labels; {_IF_NUMBERS}"
                )

    def conclude(self) -> tuple[Labels, str]:
        """The labels, each under its most common spelling, and a note that lists them."""
        spellings: dict[Decimal | str, list[str]] = {}
        for name, _ in self.counts.most_common():
            if name or not self.is_multilabel:
                spellings.setdefault(_meaning(name), []).append(name)
        numbers = sorted(key for key in spellings if isinstance(key, Decimal))
        words = sorted(key for key in spellings if isinstance(key, str))
        for word in words:
            self._check_word(spellings[word][0], among_numbers=bool(numbers) and len(words) == 1)

        classes = [spellings[key] for key in numbers] + [spellings[key] for key in words]
        names = tuple(spelt[0] for spelt in classes)
        if len(names) < 2:
            raise InputError(f"{self.source}: a single class, {brief(list(names))}; two are needed")
        if not self.is_multilabel and len(names) > max(20, self.counts.total() / 2):
            raise InputError(
                f"{self.source}: {len(names):,} different labels in {self.counts.total():,} rows "
                f"are not classes; check `label` or, {_IF_NUMBERS}"
            )
        listed = [
            f"{' = '.join(spelt)} ({sum(self.counts[name] for name in spelt):,})"
            for position, spelt in enumerate(classes)
            if position < 20 or len(spelt) > 1
        ]
        more = ", ..." if len(listed) < len(names) else ""
        note = f"{len(names)} labels: {', '.join(listed)}{more}"
        if self.is_multilabel:
            return Labels("multilabel", names), note
        return Labels("binary" if len(names) == 2 else "multiclass", names), note

    def _check_word(self, name: str, *, among_numbers: bool) -> None:
        place, word = self.first_places[name], fold(name)
        if word in ("", "?", ".") or (among_numbers and word in MISSING):
            raise InputError(
                f"{place}: the label is missing ({name!r}){_NOR_WEIGHTS * self.is_libsvm}{_TO_SKIP}"
            )
        if word.lstrip("+-") in ("nan", "inf", "infinity"):
            raise InputError(f"{place}: the label {name!r} is not a finite number{_TO_SKIP}")
        if among_numbers and self.counts[name] == 1 and self.counts.total() > 2:
            raise InputError(f"{place}: the label {brief(name)} is not a number, as all others are")


def is_missing(labels: Column) -> np.ndarray:
    """`none` and `-` may be classes, so they count as missing only among numbers."""
    cells, codes = labels.distinct
    words = list(map(fold, cells))
    are_numbers = all(word in NO_NUMBER or is_amount(word) for word in words)
    missing = NO_NUMBER if are_numbers else NO_NUMBER - {"none", "-"}
    return np.array([word in missing for word in words])[codes]


def numeric_labels(column: Column) -> np.ndarray:
    values = column.numbers()
    column.refuse(np.isnan(values), f"is a missing label{_TO_SKIP}")
    return values


# What a number is measured from and in: its mean and deviation; its median and the typical distance
# from that, which outliers do not move; or 0 and its mean, for counts.
LabelUnits: TypeAlias = Literal["standard", "robust", "ratio"]
DEVIATIONS_IN_A_MAD = 1.4826  # of a normal distribution


def standard_labels(mean: float, deviation: float, units: LabelUnits = "standard") -> Labels:
    if units == "ratio":
        return Labels("regression", scale=float(abs(mean) or 1))
    return Labels("regression", offset=float(mean), scale=float(deviation or abs(mean) or 1))


def scaled_labels(values: np.ndarray, units: LabelUnits) -> Labels:
    if units != "robust":
        return standard_labels(*ColumnMoments().add(values).of_first(), units)
    distances = abs(values - (median := np.median(values)))
    return standard_labels(median, DEVIATIONS_IN_A_MAD * np.median(distances) or distances.mean())


def fit_labels(
    labels: Column | Indicators, *, regression: bool, units: LabelUnits | None = None
) -> tuple[Labels, list[str]]:
    """The task that these training labels pose, and notes on it."""
    if isinstance(labels, Indicators):
        if regression:
            raise InputError(f"{labels.source}: regression needs one number a row as its label")
        return Labels("multilabel", labels.names), []
    if regression:
        values = numeric_labels(labels)
        return scaled_labels(values, units) if units else Labels("regression"), []
    tally = LabelTally(labels.origin)
    tally.add(labels)
    fitted, note = tally.conclude()
    return fitted, [note]


def _misshapen(source: str) -> InputError:
    return InputError(f"{source}: the labels are not shaped as in training")


def _meaning(name: str) -> Decimal | str:
    """What spellings of one label share: `+1` is `1.0`, and `Spam.` is `spam`."""
    word = fold(name).removesuffix(".")
    try:
        number = Decimal(word)
    except InvalidOperation:
        return word
    return number if number.is_finite() and "_" not in word else word
