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
# What an implicit step calls each loss that it has a form for.
IMPLICIT_LOSSES = {
    "hinge": "hinge",
    "multiclass_hinge": "hinge",
    "ranking_hinge": "hinge",
    "logistic": "logistic",
    "squared": "squared",
}
_UNITS: dict[LossName, LabelUnits] = {"huber": "robust", "quantile": "robust", "poisson": "ratio"}


def label_units(loss: LossName) -> LabelUnits:
    return _UNITS.get(loss, "standard")
