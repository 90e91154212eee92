"""The losses by name and kind. A stored model needs these, and no JAX."""

from typing import Literal, TypeAlias

from adaprox.data.labels import LabelUnits

LossName: TypeAlias = Literal[
    "hinge",
    "logistic",
    "squared",
    "huber",
    "quantile",
    "poisson",
    "multiclass_hinge",
    "softmax",
    "ranking_hinge",
]
JOINT_LOSSES = ("multiclass_hinge", "softmax")
REGRESSION_LOSSES: tuple[LossName, ...] = ("squared", "huber", "quantile", "poisson")
_UNITS: dict[LossName, LabelUnits] = {"huber": "robust", "quantile": "robust", "poisson": "ratio"}


def label_units(loss: LossName) -> LabelUnits:
    return _UNITS.get(loss, "standard")
