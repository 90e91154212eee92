"""An entry of `algorithms:` when the task is a linear model."""

from typing import TYPE_CHECKING, Literal, TypeAlias

from pydantic import PositiveInt

from adaprox.algorithms.by_name.entry import Entry
from adaprox.algorithms.by_name.family import FACTORIES
from adaprox.algorithms.by_name.terms import PenaltyConfig, SetConfig
from adaprox.core.schema import Amount, Positive, Swept
from adaprox.rules import RuleName

if TYPE_CHECKING:
    AlgorithmName: TypeAlias = str
else:
    AlgorithmName = Literal[*FACTORIES]


class ConstraintConfig(SetConfig):
    per_feature: Literal[True] | None = None

    @classmethod
    def offered(cls) -> list[str]:
        """Those that the linear engines are tested with."""
        return ["box", "l2_ball", "l1_ball", "simplex"]


class AlgorithmConfig(Entry):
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
