"""The keys that a config has when its task is a linear model."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, PositiveInt, model_validator

from adaprox.core.schema import Schema
from adaprox.data.data_keys import DataConfig
from adaprox.linear.losses import LossName
from adaprox.linear.problem import Options


class LinearKeys(Schema):
    """`docs/runner.md` describes each key."""

    data: DataConfig | None = None
    loss: LossName = "hinge"
    bias: bool = True

    shuffle: bool = True
    batch_size: Annotated[int, Field(ge=1, le=2**16)] = 1
    pairs: Annotated[int, Field(ge=1, le=10**9)] = 100_000
    stream: bool = False
    shuffle_buffer: PositiveInt = 100_000

    validation: Annotated[float, Field(gt=0, lt=1)] | None = None
    cpu_kernel: bool = True

    @model_validator(mode="after")
    def _check_stream(self) -> Self:
        if self.stream and (self.validation or self.loss == "ranking_hinge"):
            raise ValueError("stream cannot be used with validation or ranking_hinge")
        return self

    @property
    def options(self) -> Options:
        return Options(**{name: getattr(self, name) for name in Options._fields})

    def relative_to(self, folder: Path) -> Self:
        return self.model_copy(update={"data": self.data and self.data.relative_to(folder)})
