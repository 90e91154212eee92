"""The settings of a sweep: every point of every algorithm's grid."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from adaprox.algorithms.by_name.entry import Entry
from adaprox.algorithms.by_name.family import Family, Numbers
from adaprox.core.errors import InputError
from adaprox.runner.protocol import SweepTask


@dataclass(frozen=True)
class Setting:
    algorithm: str  # its label in the results
    name: str
    values: tuple[tuple[str, Any], ...]  # by dotted key

    @property
    def axes(self) -> dict[str, float]:
        """The values along which a grid can be widened."""
        return {key: value for key, value in self.values if isinstance(value, float)}

    @property
    def numbers(self) -> dict[str, float]:
        """The values that can be traced, so that settings which differ in them run together."""
        return self.axes

    @property
    def family(self) -> Family:
        options = tuple((key, value) for key, value in self.values if key not in self.axes)
        return Family(self.name, options, tuple(self.numbers))

    def changed(self, values: dict[str, Any]) -> Self:
        return replace(self, values=tuple((dict(self.values) | values).items()))


def numbers_of(settings: Sequence[Setting]) -> Numbers:
    """Of settings of one family, which train side by side."""
    each = [setting.numbers for setting in settings]
    return {key: np.array([numbers[key] for numbers in each], np.float32) for key in each[0]}


def settings_of(entries: Sequence[Entry], task: SweepTask[Any]) -> list[Setting]:
    """Each is checked by the task, before any data is read."""
    settings: list[Setting] = []
    labels = [entry.label for entry in entries if entry.label]
    for position, entry in enumerate(entries):
        label = entry.label
        if label is None:
            numbered = (f"{entry.name} ({n})" for n in itertools.count(2))
            label = next(x for x in itertools.chain([entry.name], numbered) if x not in labels)
            labels.append(label)
        points = (zip(entry.axes, x, strict=True) for x in itertools.product(*entry.axes.values()))
        grid = [Setting(label, entry.name, tuple(point)) for point in points]
        settings += grid
        try:
            for setting in grid:
                task.check(entry, setting.family, setting.numbers)
        except (ValueError, TypeError) as error:
            raise InputError(f"algorithms.{position} ({entry.name}): {error}") from None
    return settings
