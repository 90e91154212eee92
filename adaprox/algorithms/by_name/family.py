"""An optimiser given by its name and dotted keys, such as `penalty.l1`."""

import importlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import optax

Optimizer: TypeAlias = "optax.GradientTransformationExtraArgs"

_MODULES = {
    "adagrad": "adagrad",
    "adagrad_da": "adagrad",
    "ftrl_proximal": "adagrad",
    "ogd": "gradient_descent",
    "rda": "gradient_descent",
    "passive_aggressive": "implicit",
    "arow": "arow",
    "full_matrix_adagrad": "full_matrix",
    "implicit_adagrad": "implicit",
    "strongly_convex_adagrad": "strongly_convex",
    "strongly_convex_ogd": "strongly_convex",
    "stabilized_ogd": "stabilized",
    "adaptive_ogd": "adaptive_ogd",
    "entropic_dual_averaging": "entropic",
}


class _Factories(Mapping[str, Callable[..., Optimizer]]):
    """Each is imported when it is asked for, as the CPU kernel needs neither it nor JAX."""

    def __getitem__(self, name: str) -> Callable[..., Optimizer]:
        return getattr(importlib.import_module(f"adaprox.algorithms.{_MODULES[name]}"), name)

    def __iter__(self) -> Iterator[str]:
        return iter(_MODULES)

    def __len__(self) -> int:
        return len(_MODULES)


FACTORIES = _Factories()

Numbers = dict[str, np.ndarray]
"""Each traced hyperparameter, with one value for each setting."""


def setting_count(numbers: Numbers) -> int:
    return max(map(len, numbers.values()), default=1)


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
    def is_implicit(self) -> bool:
        """Whether its step solves for the loss, and so must be told which."""
        return self.name in ("passive_aggressive", "arow", "implicit_adagrad")

    @property
    def averaging(self) -> Literal["uniform", "linear"] | None:
        return None if self.option("average", "none") == "none" else self.option("average")

    def arguments(self, numbers: dict[str, Any]) -> dict[str, Any]:
        """The options and these numbers, nested as their dots say."""
        arguments = nested(dict(self.options) | numbers)
        arguments.pop("average", None)
        return arguments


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
