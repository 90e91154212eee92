"""What a config may say."""

import math
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveInt,
    model_validator,
)

from adaprox.rules.piece import RuleName
from adaprox.runner.data.config import DataConfig, Model

MAX_SETTINGS = 10_000
MAX_RUNS = 1_000_000

LossName: TypeAlias = Literal[
    "hinge", "logistic", "squared", "multiclass_hinge", "softmax", "ranking_hinge"
]
AlgorithmName: TypeAlias = Literal[
    "adagrad",
    "adagrad_da",
    "ftrl_proximal",
    "ogd",
    "rda",
    "passive_aggressive",
    "arow",
    "full_matrix_adagrad",
    "implicit_adagrad",
    "strongly_convex_adagrad",
    "strongly_convex_ogd",
    "stabilized_ogd",
    "adaptive_ogd",
    "entropic_dual_averaging",
]
PlotName: TypeAlias = Literal[
    "learning_curves", "mistakes", "sparsity", "train_fraction", "precision"
]


def _listed(value: Any) -> Any:
    values = value.tolist() if hasattr(value, "tolist") else value
    values = values if isinstance(values, list | tuple | range) else [values]
    if not values:
        raise ValueError("the list is empty")
    return values


def _distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(set(values)) < len(values):
        raise ValueError("the list holds a value twice")
    return values


def _not_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


_Value = TypeVar("_Value")
Axis = Annotated[tuple[_Value, ...], BeforeValidator(_listed), AfterValidator(_distinct)]
"""One value, or a list of them to sweep."""

_NUMBER = BeforeValidator(_not_bool)
Amount = Annotated[float, Field(ge=0), _NUMBER]
Positive = Annotated[float, Field(gt=0), _NUMBER]
Bound = Annotated[float, Field(allow_inf_nan=True), _NUMBER]


class ElasticNetConfig(Model):
    l1: Axis[Amount]
    l2: Axis[Amount]


class PenaltyConfig(Model):
    """Several keys give the sum of their penalties. A group is one feature's weights."""

    l1: Axis[Amount] | None = None
    l2_squared: Axis[Amount] | None = None
    elastic_net: ElasticNetConfig | None = None
    l2: Axis[Amount] | None = None
    linf: Axis[Amount] | None = None
    group_l2: Axis[Amount] | None = None
    group_linf: Axis[Amount] | None = None


class BoxConfig(Model):
    lower: Axis[Bound] = (-math.inf,)
    upper: Axis[Bound] = (math.inf,)


class ConstraintConfig(Model):
    box: BoxConfig | None = None
    l2_ball: Axis[Amount] | None = None
    l1_ball: Axis[Amount] | None = None
    simplex: Literal[True] | None = None
    per_feature: Literal[True] | None = None

    @model_validator(mode="after")
    def _one_set(self) -> Self:
        if sum(s is not None for s in (self.box, self.l2_ball, self.l1_ball, self.simplex)) != 1:
            raise ValueError("give exactly one of box, l2_ball, l1_ball and simplex")
        return self


class AlgorithmConfig(Model):
    """A factory's name and its arguments."""

    name: AlgorithmName
    label: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    average: Axis[Literal["none", "uniform", "linear"]] | None = None

    learning_rate: Axis[Amount] | None = None
    regularization: Axis[Positive] | None = None
    radius: Axis[Positive] | None = None
    curvature: Axis[Amount] | None = None
    gradient_bound: Axis[Positive] | None = None
    delta: Axis[Amount] | None = None
    initial_accumulator_value: Axis[Amount] | None = None
    tolerance: Axis[Positive] | None = None
    penalty: PenaltyConfig | None = None
    constraint: ConstraintConfig | None = None

    shared_axes: Axis[Literal["none", "feature", "all"]] | None = None
    penalty_once: Axis[bool] | None = None
    anytime: Axis[bool] | None = None
    full: Axis[bool] | None = None
    rule: Axis[RuleName] | None = None
    block_size: Axis[PositiveInt] | None = None
    sketch_rank: Axis[PositiveInt] | None = None
    refresh_every: Axis[PositiveInt] | None = None
    max_iterations: Axis[PositiveInt] | None = None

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


class Config(Model):
    """A sweep. `docs/runner.md` describes each key."""

    data: DataConfig | None = None
    loss: LossName = "hinge"
    algorithms: Annotated[tuple[AlgorithmConfig, ...], Field(min_length=1)]
    seeds: Axis[NonNegativeInt] = (0,)
    bias: bool = True

    shuffle: bool = True
    batch_size: Annotated[int, Field(ge=1, le=2**16)] = 1
    passes: Annotated[int, Field(ge=1, le=10**6)] = 1
    train_fraction: Axis[Annotated[float, Field(gt=0, le=1)]] = (1.0,)
    pairs: Annotated[int, Field(ge=1, le=10**9)] = 100_000
    stream: bool = False
    shuffle_buffer: PositiveInt = 100_000

    validation: Annotated[float, Field(gt=0, lt=1)] | None = None
    tune_on: PositiveInt | None = None
    select_for_each: str | None = None

    plots: tuple[PlotName, ...] = ("learning_curves",)
    cpu_kernel: bool = True
    memory_gb: Positive = 2.0
    checkpoint_seconds: Amount = 60.0

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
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
        if self.stream and (self.validation or self.loss == "ranking_hinge"):
            raise ValueError("stream cannot be used with validation or ranking_hinge")
        return self
