"""What the three rules share: the learning rate, the penalty's weight, and being a piece."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adaprox.core.handoff import Measured, Proposal, StepRates
from adaprox.core.metric import Metric
from adaprox.core.precision import PyTree, RunningTotal, divide, real_dtype, scale, value_at, widen
from adaprox.core.trained_leaves import on_trained_leaves
from adaprox.core.validation import require_non_negative, require_single_number
from adaprox.geometry.combined_terms import Geometry


def proposal_for(measured: Measured, point: PyTree, step: PyTree, rates: StepRates) -> Proposal:
    """What a rule hands on: its `point`, which is the weights plus `step`, with no terms yet.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> piece, g = adaprox.accumulate_squared_gradients(delta=0), jnp.array([3.0, -4.0])
        >>> measured, _ = piece.update(g, piece.init(g), g)
        >>> rates = adaprox.extend.StepRates(0, learning_rate=1.0, penalty_weight=1.0)
        >>> step = -measured.metric.solve(g)
        >>> print(adaprox.extend.proposal_for(measured, g + step, step, rates).point)
        [ 2. -3.]
    """
    gradients, metric, history = measured.gradients, measured.metric, measured.history
    return Proposal(gradients, point, step, metric, rates, Geometry(), history, measured.idle)


@dataclass(frozen=True)
class Rule(ABC):
    """Turns a direction and a metric into the point that a step aims at.

    Its state is a NamedTuple with a field `count`, which the learning rate's schedule reads. If
    it holds weights, give it a method `rebased(weights_like)` for `adaprox.rebase`.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> from adaprox import extend
        >>> class Descent(extend.Rule):
        ...     def init(self, params):
        ...         return optax.ScaleByScheduleState(count=jnp.int32(0))
        ...
        ...     def propose(self, state, measured, params, rate):
        ...         step = optax.tree.scale(-rate, measured.metric.solve(measured.direction))
        ...         rates = extend.StepRates(state.count, rate, rate)
        ...         point = optax.tree.add(params, step)
        ...         state = state._replace(count=state.count + 1)
        ...         return extend.proposal_for(measured, point, step, rates), state
        >>> opt = optax.chain(adaprox.constant_metric(), Descent(0.5).piece(), adaprox.to_updates())
        >>> print(opt.update(x := jnp.ones(2), opt.init(x), x)[0])
        [-0.5 -0.5]
    """

    learning_rate: optax.ScalarOrSchedule

    def __post_init__(self) -> None:
        require_non_negative(learning_rate=self.learning_rate)
        require_single_number(learning_rate=self.learning_rate)

    @abstractmethod
    def init(self, params: PyTree) -> Any:
        """The state before the first step."""

    @abstractmethod
    def propose(
        self, state: Any, measured: Measured, params: PyTree, rate: jax.Array
    ) -> tuple[Proposal, Any]:
        """The result of `proposal_for`, and the next state. `rate` is this step's learning rate."""

    def rate(self, count: jax.Array, like: PyTree) -> jax.Array:
        return value_at(self.learning_rate, count, real_dtype(like))

    def piece(self) -> optax.GradientTransformationExtraArgs:
        """The rule as a transformation, which takes the place of `adaprox.precondition`."""

        def init(params: PyTree) -> Any:
            return self.init(widen(params))

        def update(
            updates: PyTree, state: Any, params: PyTree = None, **extra: Any
        ) -> tuple[Any, Any]:
            measured = Measured.received(updates, "precondition")
            return self.propose(state, measured, widen(params), self.rate(state.count, params))

        return on_trained_leaves(init, update)


class GradientSum(NamedTuple):
    start: PyTree
    gradient_sum: PyTree


class LeaderState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    rate_sum: RunningTotal
    rounds: RunningTotal | None  # under penalty_once only; unlike `count`, it never saturates
    memory: Any

    def rebased(self, weights_like: Callable[[PyTree], PyTree]) -> "LeaderState":
        is_sum = isinstance(self.memory, GradientSum)
        start = weights_like(self.memory.start if is_sum else self.memory)
        memory = GradientSum(start, optax.tree.zeros_like(start)) if is_sum else start
        rate_sum, rounds = optax.tree.zeros_like((self.rate_sum, self.rounds))
        return LeaderState(self.count, rate_sum, rounds, memory)


@dataclass(frozen=True)
class Leader(Rule):
    """A rule that minimises over all past rounds, so that its state alone fixes the weights."""

    penalty_once: bool = False

    @abstractmethod
    def start(self, params: PyTree) -> Any:
        """The memory before the first round."""

    def started(self, memory: Any, params: PyTree, is_first: jax.Array) -> Any:
        """The memory before a round. The first starts from the weights that it is given."""
        return optax.tree.where(is_first, self.start(params), memory)

    @abstractmethod
    def remember(self, memory: Any, pull: PyTree, measured: Measured, params: PyTree) -> Any:
        """The memory after a round with `pull = η_t g_t`."""

    @abstractmethod
    def point(self, memory: Any, metric: Metric) -> PyTree:
        """The minimiser with no penalty and no constraint."""

    def init(self, params: PyTree) -> LeaderState:
        dtype = real_dtype(params)
        return LeaderState(
            count=jnp.zeros((), jnp.int32),
            rate_sum=RunningTotal.zero(dtype),
            rounds=RunningTotal.zero(dtype) if self.penalty_once else None,
            # A copy, since a state that aliases the parameters cannot be donated with them.
            memory=self.start(jax.tree.map(jnp.copy, params)),
        )

    def share(self, state: LeaderState) -> jax.Array:
        if state.rounds is None:
            return jnp.ones_like(state.rate_sum.high)
        return divide(1, state.rounds.value)

    def propose(
        self, state: LeaderState, measured: Measured, params: PyTree, rate: jax.Array
    ) -> tuple[Proposal, LeaderState]:
        memory = self.started(state.memory, params, state.count == 0)
        new = LeaderState(
            count=jnp.asarray(optax.safe_increment(state.count)),
            rate_sum=state.rate_sum.add(rate),
            rounds=None if state.rounds is None else state.rounds.add(1),
            memory=self.remember(memory, scale(rate, measured.direction), measured, params),
        )
        point, share = self.point(new.memory, measured.metric), self.share(new)
        rates = StepRates(state.count, rate, share * new.rate_sum.value, share)
        return proposal_for(measured, point, optax.tree.sub(point, params), rates), new
