"""The penalties and the sets that a config can name. A key is the name of a public function."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    NonNegativeInt,
    PositiveInt,
    StrictBool,
    StrictInt,
    field_validator,
    model_validator,
)

from adaprox.core.schema import Amount, Bound, Positive, Schema, Swept

BUDGETS = "top_k", "top_groups", "n_of_m", "top_units"


def _counts_or_shares(values: tuple[float, ...]) -> tuple[float, ...]:
    if len({type(value) for value in values}) > 1:
        raise ValueError("1 is a count of weights and 1.0 is a share; give one kind in a list")
    return values


Keep = Annotated[Swept[StrictInt | Amount], AfterValidator(_counts_or_shares)]


class ElasticNetConfig(Schema):
    l1: Swept[Amount]
    l2: Swept[Amount]


class PenaltyConfig(Schema):
    """Several keys give the sum of their penalties. A group is one feature's weights."""

    l1: Swept[Amount] | None = None
    l2_squared: Swept[Amount] | None = None
    elastic_net: ElasticNetConfig | None = None
    l2: Swept[Amount] | None = None
    linf: Swept[Amount] | None = None
    group_l2: Swept[Amount] | None = None
    group_linf: Swept[Amount] | None = None


class BoxConfig(Schema):
    lower: Swept[Bound] = (-math.inf,)
    upper: Swept[Bound] = (math.inf,)


class NOfMConfig(Schema):
    n: Swept[NonNegativeInt]
    m: Swept[PositiveInt]


class SetConfig(Schema):
    """The value is the function's first argument, a mapping of its arguments, or true for none."""

    box: BoxConfig | None = None
    l2_ball: Swept[Amount] | None = None
    l1_ball: Swept[Amount] | None = None
    simplex: Literal[True] | None = None
    top_k: Keep | None = None
    top_groups: Keep | None = None
    n_of_m: NOfMConfig | None = None

    @property
    def given(self) -> list[str]:
        keys = dict.fromkeys([*SetConfig.model_fields, *self.offered()])
        return [key for key in keys if getattr(self, key) is not None]

    @classmethod
    def offered(cls) -> list[str]:
        return list(SetConfig.model_fields)

    @model_validator(mode="after")
    def _one_set(self) -> Self:
        if len(self.given) != 1 or self.given[0] not in self.offered():
            raise ValueError(f"give exactly one of {', '.join(self.offered())}")
        return self


class QuantizedConfig(Schema):
    bits: Swept[StrictInt] | None = None
    levels: Swept[StrictInt] | None = None
    format: Swept[str] | None = None
    group_size: Swept[PositiveInt] | None = None
    symmetric: Swept[StrictBool] | None = None


class EuclideanConfig(Schema):
    """A function of `optax.projections` that takes a scale, without its `projection_`."""

    projection: Swept[
        Literal["l1_ball", "l1_sphere", "l2_ball", "l2_sphere", "linf_ball", "simplex"]
    ]
    scale: Swept[Positive] | None = None


class NetworkSetConfig(SetConfig):
    """The sets for a user's model. `quantized` may stand beside a budget."""

    top_units: Keep | None = None
    quantized: QuantizedConfig | None = None
    sphere: Swept[Amount] | None = None
    spectral_ball: Swept[Amount] | None = None
    euclidean: EuclideanConfig | None = None

    @classmethod
    def offered(cls) -> list[str]:
        return list(NetworkSetConfig.model_fields)

    @field_validator("quantized", mode="before")
    @classmethod
    def _bits_or_format_alone(cls, value: Any) -> Any:
        if isinstance(value, dict | QuantizedConfig | None):
            return value
        first = value[0] if isinstance(value, list | tuple) and value else value
        return {"format" if isinstance(first, str) else "bits": value}

    @model_validator(mode="after")
    def _one_set(self) -> Self:
        is_pair = set(self.given) in ({budget, "quantized"} for budget in BUDGETS)
        if len(self.given) != 1 and not is_pair:
            raise ValueError(
                f"give exactly one of {', '.join(self.offered())}, or quantized with a budget"
            )
        return self
