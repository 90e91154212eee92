"""What every engine offers."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from adaprox.algorithms.by_name.family import Numbers
from adaprox.linear.engines.feed import Chunk


class Weights(NamedTuple):
    weights: np.ndarray  # (features, outputs, settings)
    bias: np.ndarray  # (outputs, settings)
    residual: np.ndarray | None = None  # the inner solver's worst, if there is one


class Engine(Protocol):
    description: str
    runs_in_jax: bool

    @property
    def bytes_per_setting(self) -> int:
        """The memory that one setting takes at its peak."""

    def start(self, numbers: Numbers) -> Any:
        """The state, a pytree of arrays, before the first example."""

    def advance(self, state: Any, numbers: Numbers, chunk: Chunk) -> tuple[Any, np.ndarray]:
        """Use up `state`. Also gives the scores before each update: (rows, outputs, settings)."""

    def finish(self, state: Any, numbers: Numbers) -> Weights: ...

    def rebased(self, state: Any, numbers: Numbers, known: Weights) -> Any:
        """Use up `state`, and give every setting the weights of `known`. The metric is kept."""

    def export(self, state: Any, setting: int) -> list[np.ndarray]:
        """One setting's state. An array that grows with the features has one axis for them."""

    def restore(self, blank: Any, arrays: list[np.ndarray]) -> Any:
        """The exported state, given what `start` gives for one setting."""
