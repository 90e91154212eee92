"""The settings of a sweep: every point of every algorithm's grid."""

import itertools
from dataclasses import dataclass
from typing import Any

from adaprox.algorithms.family import Family
from adaprox.core.errors import InputError
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.protocol import SweepTask


@dataclass(frozen=True)
class Setting:
    algorithm: str  # its label in the results
    name: str
    values: tuple[tuple[str, Any], ...]  # by dotted key

    @property
    def numbers(self) -> dict[str, float]:
        """The values that can be traced, so that settings which differ in them run together."""
        return {key: value for key, value in self.values if isinstance(value, float)}

    @property
    def family(self) -> Family:
        options = tuple((key, value) for key, value in self.values if key not in self.numbers)
        return Family(self.name, options, tuple(self.numbers))


def settings_of(config: SweepKeys, task: SweepTask[Any]) -> list[Setting]:
    """Each is checked by the task, before any data is read."""
    settings: list[Setting] = []
    labels = [entry.label for entry in config.algorithms if entry.label]
    for position, entry in enumerate(config.algorithms):
        label = entry.label
        if label is None:
            numbered = (f"{entry.name} ({n})" for n in itertools.count(2))
            label = next(x for x in itertools.chain([entry.name], numbered) if x not in labels)
            labels.append(label)
        try:
            entry.require_keys()
            for values in itertools.product(*entry.axes.values()):
                setting = Setting(label, entry.name, tuple(zip(entry.axes, values, strict=True)))
                task.check(setting.family, setting.numbers)
                settings.append(setting)
        except (ValueError, TypeError) as error:
            raise InputError(f"algorithms.{position} ({entry.name}): {error}") from None
    return settings
