"""An entry of a config's `algorithms:`."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, PositiveInt, model_validator

from adaprox.algorithms.family import FACTORIES
from adaprox.core.schema import Amount, Bound, Positive, Schema, Swept
from adaprox.rules.precondition import RuleName

if TYPE_CHECKING:
    AlgorithmName: TypeAlias = str
else:
    AlgorithmName = Literal[*FACTORIES]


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


class ConstraintConfig(Schema):
    box: BoxConfig | None = None
    l2_ball: Swept[Amount] | None = None
    l1_ball: Swept[Amount] | None = None
    simplex: Literal[True] | None = None
    per_feature: Literal[True] | None = None

    @model_validator(mode="after")
    def _one_set(self) -> Self:
        if sum(s is not None for s in (self.box, self.l2_ball, self.l1_ball, self.simplex)) != 1:
            raise ValueError("give exactly one of box, l2_ball, l1_ball and simplex")
        return self


class AlgorithmConfig(Schema):
    """A factory's name and its arguments."""

    name: AlgorithmName
    label: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    average: Swept[Literal["none", "uniform", "linear"]] | None = None

    learning_rate: Swept[Amount] | None = None
    regularization: Swept[Positive] | None = None
    radius: Swept[Positive] | None = None
    curvature: Swept[Amount] | None = None
    gradient_bound: Swept[Positive] | None = None
    delta: Swept[Amount] | None = None
    initial_accumulator_value: Swept[Amount] | None = None
    tolerance: Swept[Positive] | None = None
    penalty: PenaltyConfig | None = None
    constraint: ConstraintConfig | None = None

    shared_axes: Swept[Literal["none", "feature", "all"]] | None = None
    penalty_once: Swept[bool] | None = None
    anytime: Swept[bool] | None = None
    full: Swept[bool] | None = None
    rule: Swept[RuleName] | None = None
    block_size: Swept[PositiveInt] | None = None
    sketch_rank: Swept[PositiveInt] | None = None
    refresh_every: Swept[PositiveInt] | None = None
    max_iterations: Swept[PositiveInt] | None = None

    @property
    def axes(self) -> dict[str, tuple[Any, ...]]:
        """The values of each argument, by its dotted key, such as `penalty.l1`."""
        return _flatten(self.model_dump(exclude={"name", "label"}, exclude_none=True))


def _flatten(mapping: dict[str, Any]) -> dict[str, tuple[Any, ...]]:
    flat: dict[str, tuple[Any, ...]] = {}
    for key, value in mapping.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": values for inner, values in _flatten(value).items()}
        else:
            flat[key] = value if isinstance(value, tuple) else (value,)
    return flat
