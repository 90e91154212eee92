"""An entry of `algorithms:` when the task is the user's own model."""

import inspect
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeAlias

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveInt,
    StrictBool,
    StrictInt,
    model_validator,
)

from adaprox.core.schema import Amount, Positive, Schema, Swept
from adaprox.runner.config.algorithm_keys import BoxConfig, Entry, PenaltyConfig
from adaprox.tasks.factories import FACTORIES
from adaprox.tasks.task_keys import ScheduleName

if TYPE_CHECKING:
    Name: TypeAlias = str
else:
    Name = Literal[*FACTORIES]


def _counts_or_shares(values: tuple[float, ...]) -> tuple[float, ...]:
    if len({type(value) for value in values}) > 1:
        raise ValueError("1 is a count of weights and 1.0 is a share; give one kind in a list")
    return values


Keep = Annotated[Swept[StrictInt | Amount], AfterValidator(_counts_or_shares)]


class Placement(Schema):
    """Where a penalty or a set applies."""

    mask: Swept[str] | None = None
    axis: Swept[int] | None = None
    center: Literal["init"] | None = None


class TaskPenalty(Placement, PenaltyConfig):
    @model_validator(mode="after")
    def _some_penalty(self) -> Self:
        if not any(getattr(self, key) for key in PenaltyConfig.model_fields):
            raise ValueError(f"give one or more of {', '.join(PenaltyConfig.model_fields)}")
        return self


class NOfM(Schema):
    n: Swept[NonNegativeInt]
    m: Swept[PositiveInt]


class Sets(Schema):
    box: BoxConfig | None = None
    l2_ball: Swept[Amount] | None = None
    l1_ball: Swept[Amount] | None = None
    simplex: Literal[True] | None = None
    top_k: Keep | None = None
    top_groups: Keep | None = None
    n_of_m: NOfM | None = None


class TaskConstraint(Placement, Sets):
    per_leaf: Literal[True] | None = None
    ramp: Swept[Annotated[Amount, Field(le=1)]] | None = None

    @model_validator(mode="after")
    def _one_set(self) -> Self:
        if sum(getattr(self, key) is not None for key in Sets.model_fields) != 1:
            raise ValueError(f"give exactly one of {', '.join(Sets.model_fields)}")
        if self.ramp and not isinstance((self.top_k or self.top_groups or [0])[0], float):
            raise ValueError("ramp goes with a share for top_k or top_groups")
        return self


class TaskEntry(Entry):
    """Any other key is an argument of the factory."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Swept[StrictBool | StrictInt | float | str] | None]
    factories = FACTORIES
    own_keys = ("average", "schedule", "warmup_steps", "clip_norm")

    name: Name
    learning_rate: Swept[Amount] | None = None
    schedule: Swept[ScheduleName] | None = None
    warmup_steps: Swept[NonNegativeInt] | None = None
    clip_norm: Swept[Positive] | None = None
    penalty: TaskPenalty | None = None
    constraint: TaskConstraint | None = None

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
    words = str(parameter.annotation).lower()
    if "float" in words or "scalar" in words or isinstance(parameter.default, float):
        return False
    return isinstance(parameter.default, int) or "int" in words or "axes" in parameter.name
