"""What a metric offers the rules and the solvers, and how one becomes a piece."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.handoff import ORDER, Handoff, Measured
from adaprox.precision import PyTree, cast_like, divide, real_dtype, widen
from adaprox.validation import require_params

State = TypeVar("State")


class Metric(Protocol):
    """A positive semi-definite operator `H` on parameter trees. It is a pytree itself."""

    def apply(self, tree: PyTree) -> PyTree:
        """`H tree`."""

    def solve(self, tree: PyTree) -> PyTree:
        """`H⁺ tree`: directions that `H` does not weigh give 0."""

    def shift(self, amount: ArrayLike) -> "Metric":
        """`H + amount·I`."""


class Diagonal(NamedTuple):
    """A diagonal metric. Each leaf of `entries` broadcasts against its parameter."""

    entries: PyTree

    @classmethod
    def uniform(cls, entry: ArrayLike, like: PyTree) -> "Diagonal":
        return cls(jax.tree.map(lambda x: jnp.asarray(entry, real_dtype(x)), like))

    def apply(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x, h: x * h.astype(x.dtype), tree, self.entries)

    def solve(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x, h: divide(x, h.astype(x.dtype)), tree, self.entries)

    def shift(self, amount: ArrayLike) -> "Diagonal":
        return Diagonal(jax.tree.map(lambda h: h + jnp.asarray(amount, h.dtype), self.entries))


class OnRows(Enum):
    """How a metric behaves on the rows of a table that get no gradient."""

    STILL = auto()  # each row has its own entries, which stand still
    STILL_AND_EVEN = auto()  # the same, with a single entry for each row
    UNIFORM = auto()  # one entry for all rows, which follows no gradient
    POOLED = auto()  # one entry for all rows, which follows the gradients
    COUPLED = auto()  # every row must be visited in every round


class Accumulator(ABC, Generic[State]):
    """Builds a metric from the gradients seen so far. It gets trees in their working dtypes."""

    def on_rows(self, ndim: int) -> OnRows:
        """What the lazy path may assume on a table with `ndim` axes. By default, nothing."""
        return OnRows.COUPLED

    @abstractmethod
    def init(self, params: PyTree) -> State: ...

    @abstractmethod
    def accumulate(self, state: State, gradients: PyTree, **extra: Any) -> State: ...

    @abstractmethod
    def metric(self, state: State, like: PyTree) -> Metric:
        """The metric that `state` stands for, on trees shaped like `like`."""

    def piece(self) -> optax.GradientTransformationExtraArgs:
        def init(params: PyTree) -> Any:
            return self.init(widen(params))

        def update(
            updates: PyTree, state: Any, params: PyTree = None, **extra: Any
        ) -> tuple[Any, Any]:
            if isinstance(updates, Handoff):
                raise TypeError(f"a metric piece takes plain gradients. {ORDER}")
            require_params(params, updates)
            direction = cast_like(updates, widen(params))
            new_state = self.accumulate(state, direction, **extra)
            metrics = self.metric(new_state, direction), self.metric(state, direction)
            return Measured(updates, direction, *metrics), new_state

        return optax.GradientTransformationExtraArgs(init, update)
