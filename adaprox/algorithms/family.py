"""An optimiser given by its name and dotted keys, such as `penalty.l1`."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import optax

from adaprox.algorithms.adagrad import adagrad, adagrad_da, ftrl_proximal
from adaprox.algorithms.adaptive_ogd import adaptive_ogd
from adaprox.algorithms.arow import arow
from adaprox.algorithms.entropic import entropic_dual_averaging
from adaprox.algorithms.full_matrix import full_matrix_adagrad
from adaprox.algorithms.gradient_descent import ogd, rda
from adaprox.algorithms.implicit import implicit_adagrad, passive_aggressive
from adaprox.algorithms.stabilized import stabilized_ogd
from adaprox.algorithms.strongly_convex import strongly_convex_adagrad, strongly_convex_ogd
from adaprox.algorithms.wrappers.averaging import averaged

FACTORIES: dict[str, Callable[..., optax.GradientTransformationExtraArgs]] = {
    "adagrad": adagrad,
    "adagrad_da": adagrad_da,
    "ftrl_proximal": ftrl_proximal,
    "ogd": ogd,
    "rda": rda,
    "passive_aggressive": passive_aggressive,
    "arow": arow,
    "full_matrix_adagrad": full_matrix_adagrad,
    "implicit_adagrad": implicit_adagrad,
    "strongly_convex_adagrad": strongly_convex_adagrad,
    "strongly_convex_ogd": strongly_convex_ogd,
    "stabilized_ogd": stabilized_ogd,
    "adaptive_ogd": adaptive_ogd,
    "entropic_dual_averaging": entropic_dual_averaging,
}

Numbers = dict[str, np.ndarray]
"""Each traced hyperparameter, with one value for each lane. A lane runs one setting."""


@dataclass(frozen=True)
class Family:
    """Settings that differ only in numbers, and so share one compiled program."""

    name: str
    options: tuple[tuple[str, Any], ...]
    number_keys: tuple[str, ...]

    def option(self, key: str, default: Any = None) -> Any:
        return dict(self.options).get(key, default)

    @property
    def decomposes(self) -> bool:
        return self.name == "full_matrix_adagrad"

    @property
    def averaging(self) -> Literal["uniform", "linear"] | None:
        return None if self.option("average", "none") == "none" else self.option("average")

    def arguments(self, numbers: dict[str, Any]) -> dict[str, Any]:
        """The options and these numbers, nested as their dots say."""
        arguments = nested(dict(self.options) | numbers)
        arguments.pop("average", None)
        return arguments

    def build(self, arguments: dict[str, Any]) -> optax.GradientTransformationExtraArgs:
        optimizer = FACTORIES[self.name](**arguments)
        return averaged(optimizer, weighting=self.averaging) if self.averaging else optimizer


def nested(dotted: dict[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for key, value in dotted.items():
        *parents, last = key.split(".")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[last] = value
    return tree


def parameters_of(name: str) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(FACTORIES[name]).parameters)
