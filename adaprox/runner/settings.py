"""The settings of a sweep, and the library's optimiser for each."""

import inspect
import itertools
from dataclasses import dataclass
from typing import Any, Literal

import adaprox
from adaprox.lazy.rows import Split
from adaprox.runner.config import AlgorithmConfig, AlgorithmName, Config
from adaprox.runner.errors import InputError

WEIGHTS_ONLY = Split(rows=True, rest=False)
IMPLICIT_LOSSES = {
    "hinge": "hinge",
    "multiclass_hinge": "hinge",
    "ranking_hinge": "hinge",
    "logistic": "logistic",
    "squared": "squared",
}


@dataclass(frozen=True)
class Setting:
    algorithm: str  # its label in the results
    name: AlgorithmName
    values: tuple[tuple[str, Any], ...]  # by dotted key

    @property
    def numbers(self) -> dict[str, float]:
        """The values that can be traced, so that settings which differ in them run together."""
        return {key: value for key, value in self.values if isinstance(value, float)}

    @property
    def family(self) -> "Family":
        options = tuple((key, value) for key, value in self.values if key not in self.numbers)
        return Family(self.name, options, tuple(self.numbers))


@dataclass(frozen=True)
class Family:
    """Settings that share one compiled program."""

    name: AlgorithmName
    options: tuple[tuple[str, Any], ...]
    number_keys: tuple[str, ...]

    def option(self, key: str, default: Any = None) -> Any:
        return dict(self.options).get(key, default)

    @property
    def groups_by_feature(self) -> bool:
        """Whether it ties together the weights that a feature has for different labels."""
        return (
            any(key.startswith("penalty.group_") for key in self.number_keys)
            or self.option("constraint.per_feature", False)
            or self.option("shared_axes") == "feature"
        )

    @property
    def decomposes(self) -> bool:
        return self.name == "full_matrix_adagrad"

    @property
    def averaging(self) -> Literal["uniform", "linear"] | None:
        return None if self.option("average", "none") == "none" else self.option("average")

    def optimizer(self, numbers: dict[str, Any], config: Config, label_axis: int) -> Any:
        """The optimiser for `Split(weights, bias)`, whose labels run along `label_axis`."""
        arguments = _nested(dict(self.options) | numbers)
        arguments.pop("average", None)
        if "penalty" in arguments:
            arguments["penalty"] = _penalty(arguments["penalty"], label_axis)
        if "constraint" in arguments:
            arguments["constraint"] = _constraint(arguments["constraint"], label_axis)
        if sharing := arguments.get("shared_axes"):
            arguments["shared_axes"] = {"none": None, "feature": label_axis, "all": "all"}[sharing]
        if "loss" in _parameters(self.name):
            arguments["loss"] = IMPLICIT_LOSSES[config.loss]
        if self.name == "adaptive_ogd":
            arguments.setdefault("curvature", 0.0)
        optimizer = getattr(adaprox, self.name)(**arguments)
        return (
            adaprox.averaged(optimizer, weighting=self.averaging) if self.averaging else optimizer
        )


def settings_of(config: Config) -> list[Setting]:
    """Every point of every algorithm's grid, each checked by the library."""
    settings: list[Setting] = []
    labels = [entry.label for entry in config.algorithms if entry.label]
    for position, entry in enumerate(config.algorithms):
        label = entry.label
        if label is None:
            numbered = (f"{entry.name} ({n})" for n in itertools.count(2))
            label = next(x for x in itertools.chain([entry.name], numbered) if x not in labels)
            labels.append(label)
        try:
            _check_keys(entry.name, {key.partition(".")[0] for key in entry.axes}, config)
            for values in itertools.product(*entry.axes.values()):
                setting = Setting(label, entry.name, tuple(zip(entry.axes, values, strict=True)))
                setting.family.optimizer(setting.numbers, config, -1)
                settings.append(setting)
        except (ValueError, TypeError) as error:
            raise InputError(f"algorithms.{position} ({entry.name}): {error}") from None
    return settings


def _parameters(name: AlgorithmName) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(getattr(adaprox, name)).parameters)


def _check_keys(name: AlgorithmName, keys: set[str], config: Config) -> None:
    parameters = _parameters(name)
    if unknown := sorted(keys - {*parameters, "average"}):
        offered = [key for key in parameters if key in AlgorithmConfig.model_fields]
        raise ValueError(f"it takes {', '.join(offered)}, but not {unknown[0]}")
    required = [key for key, each in parameters.items() if each.default is each.empty]
    if name == "strongly_convex_ogd":
        required.append("curvature")
    if missing := [key for key in required if key not in keys]:
        raise ValueError(f"it needs {missing[0]}")
    if "loss" in parameters and config.loss not in IMPLICIT_LOSSES:
        raise ValueError(f"it has no form for the loss {config.loss}")
    if "loss" in parameters and config.batch_size > 1:
        raise ValueError("it solves for one example at a time, so batch_size must be 1")
    if name == "entropic_dual_averaging" and config.bias:
        raise ValueError("its weights lie on the simplex, so it needs `bias: false`")


def _nested(flat: dict[str, Any]) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for key, value in flat.items():
        *parents, last = key.split(".")
        node = nested
        for parent in parents:
            node = node.setdefault(parent, {})
        node[last] = value
    return nested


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
