"""The keys that a config has when its task is the user's own model."""

from typing import Any, Literal, Self, TypeAlias

from pydantic import NonNegativeInt, PositiveInt, model_validator

from adaprox.core.schema import Positive, Schema

ScheduleName: TypeAlias = Literal["constant", "cosine", "linear"]


class TaskKeys(Schema):
    """`docs/tasks.md` describes each key."""

    batch_size: PositiveInt = 128
    shuffle: bool = True
    maximize: str | None = None
    minimize: str | None = None

    # For each algorithm that does not give its own.
    schedule: ScheduleName = "constant"
    warmup_steps: NonNegativeInt = 0
    clip_norm: Positive | None = None

    @model_validator(mode="after")
    def _one_criterion(self) -> Self:
        if self.maximize and self.minimize:
            raise ValueError("give maximize or minimize, not both")
        return self

    @property
    def shared_arguments(self) -> dict[str, Any]:
        return self.model_dump(include={"schedule", "warmup_steps", "clip_norm"})
