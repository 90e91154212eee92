"""An entry of `algorithms:` when the task is the user's own model."""

import inspect
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

from pydantic import (
    ConfigDict,
    NonNegativeInt,
    StrictBool,
    StrictInt,
    model_validator,
)

from adaprox.algorithms.by_name.entry import Entry
from adaprox.algorithms.by_name.factories import FACTORIES, wrapper_keys
from adaprox.algorithms.by_name.terms import BUDGETS, NetworkSetConfig, PenaltyConfig
from adaprox.core.schema import Amount, Positive, Schema, Swept
from adaprox.tasks.config_keys import ScheduleName

if TYPE_CHECKING:
    Name: TypeAlias = str
else:
    Name = Literal[*FACTORIES]


class ScopeKeys(Schema):
    """Where a penalty or a set applies."""

    mask: Swept[str] | None = None
    axis: Swept[int] | None = None
    center: Literal["init"] | None = None
    layout: Literal[True] | None = None


class TaskPenalty(ScopeKeys, PenaltyConfig):
    @model_validator(mode="after")
    def _some_penalty(self) -> Self:
        if not any(getattr(self, key) for key in PenaltyConfig.model_fields):
            raise ValueError(f"give one or more of {', '.join(PenaltyConfig.model_fields)}")
        return self


class TaskConstraint(ScopeKeys, NetworkSetConfig):
    per_leaf: Literal[True] | None = None
    ramp: Swept[Amount] | None = None

    @model_validator(mode="after")
    def _ramp_has_a_budget(self) -> Self:
        if self.ramp and not set(self.given) & set(BUDGETS):
            raise ValueError(f"ramp goes with a budget such as top_k, and not with {self.given[0]}")
        if any(value > 1 and value % 1 for value in self.ramp or ()):
            raise ValueError("ramp is a share of the run, up to 1, or a whole number of steps")
        return self


class TaskEntry(Entry):
    """Any other key is an argument of the factory."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Swept[StrictBool | StrictInt | float | str] | None]
    factories = FACTORIES

    name: Name
    learning_rate: Swept[Amount] | None = None
    schedule: Swept[ScheduleName] | None = None
    warmup_steps: Swept[NonNegativeInt] | None = None
    clip_norm: Swept[Positive] | None = None
    penalty: TaskPenalty | None = None
    constraint: TaskConstraint | None = None
    metric: Swept[Literal["adam", "euclidean"]] | None = None
    latent: Swept[Amount] | None = None

    @property
    def own_keys(self) -> tuple[str, ...]:
        return "average", "schedule", "warmup_steps", "clip_norm", *wrapper_keys(self.name)

    @property
    def axes(self) -> dict[str, tuple[Any, ...]]:
        """A 0 among rates is a float too, and shares their program."""
        axes = super().axes
        for key, parameter in inspect.signature(FACTORIES[self.name]).parameters.items():
            if key in axes and not _is_whole(parameter):
                axes[key] = tuple(float(x) if type(x) is int else x for x in axes[key])
        return axes


def _is_whole(parameter: inspect.Parameter) -> bool:
    """Whether it is a size, a count, an axis or a seed."""
    if type(parameter.default) is int and parameter.default > 0:  # even if it takes any array
        return True
    words = str(parameter.annotation).lower()
    if "float" in words or "scalar" in words or isinstance(parameter.default, float):
        return False
    return isinstance(parameter.default, int) or "int" in words or "axes" in parameter.name
