"""How gradients build a metric, and how that becomes a piece."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Any, Generic, TypeVar

import optax

from adaprox.core.handoff import ORDER, Handoff, Measured
from adaprox.core.metric import Metric
from adaprox.core.precision import PyTree, cast_like, widen
from adaprox.core.trained_leaves import on_trained_leaves
from adaprox.core.validation import require_params

State = TypeVar("State")


class IdleRowBehavior(Enum):
    """How a metric behaves on the rows of a table that get no gradient."""

    STILL = auto()  # each row has its own entries, which stand still
    STILL_AND_EVEN = auto()  # the same, with a single entry for each row
    UNIFORM = auto()  # one entry for all rows, which follows no gradient
    POOLED = auto()  # one entry for all rows, which follows the gradients
    COUPLED = auto()  # every row must be visited in every round


class Accumulator(ABC, Generic[State]):
    """Builds a metric from the gradients seen so far. It gets trees in their working dtypes.

    Examples:
        >>> import adaprox, jax, jax.numpy as jnp
        >>> class Largest(adaprox.extend.Accumulator):
        ...     def init(self, params):
        ...         return jax.tree.map(jnp.zeros_like, params)
        ...
        ...     def accumulate(self, state, gradients, **extra):
        ...         return jax.tree.map(lambda h, g: jnp.maximum(h, abs(g)), state, gradients)
        ...
        ...     def metric(self, state, like):
        ...         return adaprox.extend.Diagonal(state)
        >>> piece, g = Largest().piece(), jnp.array([-2.0, 1.0])
        >>> print(piece.update(g, piece.init(g), g)[0].metric.entries)
        [2. 1.]
    """

    @property
    def mixes_leaves(self) -> bool:
        return False

    def admit(self, gradients: PyTree) -> PyTree:
        """The gradients as the rule takes them: no larger than `accumulate` can count.

        That has its own cap, since XLA would store a clipped tree that both of them read.
        """
        return gradients

    def history(self, state: State) -> PyTree:
        """Arrays that are 0 until a weight's first gradient, so that penalties wait. Optional."""
        return None

    def idle(self, metric: Metric) -> PyTree:
        """For a metric that never shrinks: which weights it does not hold yet. Optional.

        A penalty spares each of them, where with a `history` it spares only whole layers.
        """
        return None

    def recomputed_metric(self, state: State, admitted: PyTree) -> Metric | None:
        """The next metric once more, from the admitted gradients, if that is cheap. Optional.

        It is for a rule whose state needs the metric. On a CPU, XLA would store a root that both
        that state and the weights read, which takes longer than the rest of the step.
        """
        return None

    def on_rows(self, ndim: int) -> IdleRowBehavior:
        """What the lazy path may assume on a table with `ndim` axes. By default, nothing."""
        return IdleRowBehavior.COUPLED

    @abstractmethod
    def init(self, params: PyTree) -> State:
        """The state before the first step: arrays in NamedTuples, with no field named `count`."""

    @abstractmethod
    def accumulate(self, state: State, gradients: PyTree, **extra: Any) -> State:
        """The state after these gradients. `extra` holds the keyword arguments of `update`."""

    @abstractmethod
    def metric(self, state: State, like: PyTree) -> Metric:
        """The metric that `state` stands for, on trees shaped like `like`."""

    def piece(self) -> optax.GradientTransformationExtraArgs:
        """The metric as a transformation, which starts a chain."""

        def init(params: PyTree) -> Any:
            return self.init(widen(params))

        def update(
            updates: PyTree, state: Any, params: PyTree = None, **extra: Any
        ) -> tuple[Any, Any]:
            if isinstance(updates, Handoff):
                raise TypeError(f"a metric piece takes plain gradients. {ORDER}")
            require_params(params, updates)
            gradients = cast_like(updates, widen(params))
            new_state, direction = self.accumulate(state, gradients, **extra), self.admit(gradients)
            metrics = self.metric(new_state, direction), self.metric(state, direction)
            again = self.recomputed_metric(state, direction)
            twins = None if again is None else (metrics[0], again)
            history, idle = self.history(new_state), self.idle(metrics[0])
            return Measured(updates, direction, *metrics, history, twins, idle), new_state

        return on_trained_leaves(init, update, mixes_leaves=self.mixes_leaves)
