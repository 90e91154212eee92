"""The library's optimiser for a linear model, whose bias no penalty or set touches."""

from typing import Any

import optax

import adaprox
from adaprox.algorithms.by_name.family import Family
from adaprox.lazy.row_optimizer import RowsAndRest
from adaprox.linear.loss_names import IMPLICIT_LOSSES, LossName

WEIGHTS_ONLY = RowsAndRest(rows=True, rest=False)


def optimizer_for(
    family: Family, numbers: dict[str, Any], loss: LossName, label_axis: int
) -> optax.GradientTransformationExtraArgs:
    """The optimiser for `RowsAndRest(weights, bias)`, whose labels run along `label_axis`."""
    arguments = family.arguments(numbers)
    if "penalty" in arguments:
        arguments["penalty"] = _penalty(arguments["penalty"], label_axis)
    if "constraint" in arguments:
        arguments["constraint"] = _constraint(arguments["constraint"], label_axis)
    if sharing := arguments.get("shared_axes"):
        arguments["shared_axes"] = {"none": None, "feature": label_axis, "all": "all"}[sharing]
    if family.is_implicit:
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
