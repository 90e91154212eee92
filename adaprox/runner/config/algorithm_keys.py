"""An entry of a config's `algorithms:`."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, TypeAlias

from pydantic import Field, PositiveInt, model_validator

from adaprox.algorithms.family import FACTORIES
from adaprox.core.schema import Amount, Bound, Positive, Schema, Swept
from adaprox.rules import RuleName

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


class Entry(Schema):
    """A factory's name and its arguments."""

    factories: ClassVar[Mapping[str, Callable[..., Any]]]
    own_keys: ClassVar[tuple[str, ...]] = ("average",)  # those that no factory is given

    name: str
    label: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    average: Swept[Literal["none", "uniform", "linear"]] | None = None

    @property
    def axes(self) -> dict[str, tuple[Any, ...]]:
        """The values of each argument, by its dotted key, such as `penalty.l1`."""
        return _flatten(self.model_dump(exclude={"name", "label"}, exclude_none=True))

    def require_keys(self) -> None:
        parameters = inspect.signature(self.factories[self.name]).parameters
        keys = {key.partition(".")[0] for key in self.axes}
        if unknown := sorted(keys - {*parameters, *self.own_keys}):
            is_open = self.model_config["extra"] == "allow"
            offered = [key for key in parameters if is_open or key in type(self).model_fields]
            raise ValueError(f"it takes {', '.join(offered)}, but not {unknown[0]}")
        required = [key for key, each in parameters.items() if each.default is each.empty]
        if self.name == "strongly_convex_ogd":
            required.append("curvature")
        if missing := [key for key in required if key not in keys]:
            raise ValueError(f"it needs {missing[0]}")


class AlgorithmConfig(Entry):
    """For a linear model."""

    factories = FACTORIES

    name: AlgorithmName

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


def _flatten(mapping: dict[str, Any]) -> dict[str, tuple[Any, ...]]:
    flat: dict[str, tuple[Any, ...]] = {}
    for key, value in mapping.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": values for inner, values in _flatten(value).items()}
        else:
            flat[key] = value if isinstance(value, tuple) else (value,)
    return flat
