"""The keys of a config that mean the same for every kind of task."""

import math
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from adaprox.algorithms.by_name.entry import Entry
from adaprox.core.schema import Amount, Positive, Schema, Swept

MAX_SETTINGS = 10_000
MAX_RUNS = 1_000_000

Part = TypeVar("Part", bound=Schema)


class JobKeys(Schema):
    """Those that a scheduler takes."""

    seeds: Swept[NonNegativeInt] = (0,)
    best_pass: bool = False
    memory_gb: Positive = 2.0
    checkpoint_seconds: Amount = 60.0


class SearchKeys(Schema):
    """Those that say for how long settings are trained, and which are chosen."""

    passes: Annotated[int, Field(ge=1, le=10**6)] = 1
    train_fraction: Swept[Annotated[float, Field(gt=0, le=1)]] = (1.0,)
    tune_on: PositiveInt | None = None
    select_for_each: str | None = None
    widen: Annotated[int, Field(ge=0, le=20)] = 0
    save: str | None = None


class SweepKeys(JobKeys, SearchKeys):
    """`docs/runner.md` describes each key."""

    on_other_names: ClassVar[str] = ""  # ends the message for an unknown algorithm

    algorithms: Annotated[tuple[Entry, ...], Field(min_length=1)]
    plots: tuple[str, ...] = ()

    def only(self, part: type[Part]) -> Part:
        return part.model_construct(**{key: getattr(self, key) for key in part.model_fields})

    @property
    def decisive(self) -> dict[str, Any]:
        """The keys that the results depend on. A key at its default is as if it did not exist."""
        ignored: Any = dict.fromkeys(["plots", "memory_gb", "checkpoint_seconds"], True)
        ignored["data"] = {"train", "test"}  # a file may move
        return self.model_dump(mode="json", exclude=ignored, exclude_defaults=True)

    @model_validator(mode="after")
    def _check_grid(self) -> Self:
        settings = sum(math.prod(map(len, entry.axes.values())) for entry in self.algorithms)
        if settings > MAX_SETTINGS:
            raise ValueError(
                f"the grid has {settings:,} settings, and the limit is {MAX_SETTINGS:,}: "
                "sweep coarsely first, then finely around the best"
            )
        if (runs := settings * len(self.seeds) * len(self.train_fraction)) > MAX_RUNS:
            raise ValueError(f"{runs:,} runs are past the limit of {MAX_RUNS:,}: use fewer seeds")
        labels = [entry.label for entry in self.algorithms if entry.label]
        if len(set(labels)) < len(labels):
            raise ValueError("two algorithms have the same label")
        keys = sorted({key for entry in self.algorithms for key in entry.axes})
        if self.select_for_each and self.select_for_each not in keys:
            raise ValueError(f"select_for_each must be one of {', '.join(keys)}")
        names = [entry.label or entry.name for entry in self.algorithms]
        if self.save is not None and names.count(self.save) != 1:
            raise ValueError(f"save must be the label or name of one of {', '.join(names)}")
        return self

    def relative_to(self, folder: Path) -> Self:
        """This config with absolute paths, relative ones being taken from `folder`."""
        return self
