"""The library's optimiser for a linear model, whose bias no penalty or set touches."""

from typing import Any

import optax

import adaprox
from adaprox.algorithms.family import Family, parameters_of
from adaprox.lazy.rows import Split
from adaprox.linear.loss_names import LossName
from adaprox.linear.problem import Options

WEIGHTS_ONLY = Split(rows=True, rest=False)
IMPLICIT_LOSSES = {
    "hinge": "hinge",
    "multiclass_hinge": "hinge",
    "ranking_hinge": "hinge",
    "logistic": "logistic",
    "squared": "squared",
}


def optimizer_for(
    family: Family, numbers: dict[str, Any], loss: LossName, label_axis: int
) -> optax.GradientTransformationExtraArgs:
    """The optimiser for `Split(weights, bias)`, whose labels run along `label_axis`."""
    arguments = family.arguments(numbers)
    if "penalty" in arguments:
        arguments["penalty"] = _penalty(arguments["penalty"], label_axis)
    if "constraint" in arguments:
        arguments["constraint"] = _constraint(arguments["constraint"], label_axis)
    if sharing := arguments.get("shared_axes"):
        arguments["shared_axes"] = {"none": None, "feature": label_axis, "all": "all"}[sharing]
    if "loss" in parameters_of(family.name):
        arguments["loss"] = IMPLICIT_LOSSES[loss]
    if family.name == "adaptive_ogd":
        arguments.setdefault("curvature", 0.0)
    return family.build(arguments)


def groups_by_feature(family: Family) -> bool:
    """Whether it ties together the weights that a feature has for different labels."""
    return (
        any(key.startswith("penalty.group_") for key in family.number_keys)
        or family.option("constraint.per_feature", False)
        or family.option("shared_axes") == "feature"
    )


def require_suitable(family: Family, options: Options) -> None:
    name, parameters = family.name, parameters_of(family.name)
    if "loss" in parameters and options.loss not in IMPLICIT_LOSSES:
        raise ValueError(f"it has no form for the loss {options.loss}")
    if "loss" in parameters and options.batch_size > 1:
        raise ValueError("it solves for one example at a time, so batch_size must be 1")
    if name == "entropic_dual_averaging" and options.bias:
        raise ValueError("its weights lie on the simplex, so it needs `bias: false`")


def require_weighable(family: Family, options: Options) -> None:
    """These steps read the margin off the loss's value, which a weight would change."""
    if family.name == "arow" or (
        "loss" in parameters_of(family.name) and options.loss == "logistic"
    ):
        raise ValueError(f"it has no weighted form for the loss {options.loss}")


def _penalty(terms: dict[str, Any], label_axis: int) -> tuple[adaprox.Penalty, ...]:
    parts: list[adaprox.Penalty] = []
    for name, strength in terms.items():
        if name == "elastic_net":
            parts += adaprox.elastic_net(**strength, mask=WEIGHTS_ONLY)
        else:
            axis = {"axis": label_axis} if name.startswith("group_") else {}
            parts.append(getattr(adaprox, name)(strength, **axis, mask=WEIGHTS_ONLY))
    return tuple(parts)


def _constraint(keys: dict[str, Any], label_axis: int) -> adaprox.Constraint:
    axis = label_axis if keys.pop("per_feature", False) else None
    [(name, size)] = keys.items()
    if name == "box":
        return adaprox.box(**size, mask=WEIGHTS_ONLY)
    sizes = () if name == "simplex" else (size,)
    return getattr(adaprox, name)(*sizes, axis=axis, mask=WEIGHTS_ONLY)
