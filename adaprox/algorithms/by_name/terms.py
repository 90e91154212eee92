"""The penalties and the sets that a config can name. A key is the name of a public function."""

import math
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, NonNegativeInt, PositiveInt, StrictInt, model_validator

from adaprox.core.schema import Amount, Bound, Schema, Swept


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
        return [key for key in SetConfig.model_fields if getattr(self, key) is not None]

    @classmethod
    def offered(cls) -> list[str]:
        return list(SetConfig.model_fields)

    @model_validator(mode="after")
    def _one_set(self) -> Self:
        if len(self.given) != 1 or self.given[0] not in self.offered():
            raise ValueError(f"give exactly one of {', '.join(self.offered())}")
        return self
