"""What the pieces of a chain hand each other, in place of plain updates.

    gradients → accumulate → Measured → precondition → Proposal → to_updates → updates

`proximal_step` and `project` add their terms to the `Proposal`, so that one solve sees them all.
"""

from dataclasses import dataclass, field
from typing import ClassVar, Generic, NamedTuple, NoReturn, Self, TypeVar

import jax

from adaprox.core.metric import Metric
from adaprox.core.precision import PyTree

Terms = TypeVar("Terms")  # the penalties and the set, which only the geometry looks into


class Handoff:
    made_by: ClassVar[str]
    taken_by: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Given an unfinished chain's output, apply_updates reports only the name of its class.
        cls.__qualname__ = f"{cls.__name__} (the chain lacks {cls.taken_by})"

    @classmethod
    def received(cls, updates: object, piece: str) -> Self:
        """`updates` itself, or an error that names what the chain lacks before `piece`."""
        if not isinstance(updates, cls):
            raise TypeError(f"{piece} must follow {cls.made_by} in the chain. {ORDER}")
        return updates

    def __radd__(self, params: object) -> NoReturn:
        raise TypeError(f"cannot apply a {type(self).__qualname__}. {ORDER}")


ORDER = (
    "The order is: transformations of the gradients, one metric such as "
    "accumulate_squared_gradients, precondition, proximal_step, project, to_updates."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Measured(Handoff):
    """A direction, with the metric before and after this round's gradients.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> piece, g = adaprox.accumulate_squared_gradients(delta=0), jnp.array([3.0, -4.0])
        >>> measured, _ = piece.update(g, piece.init(g), g)
        >>> print(measured.metric.solve(measured.direction))
        [ 1. -1.]
    """

    made_by = "a metric piece such as adaprox.accumulate_squared_gradients()"
    taken_by = "adaprox.precondition(...) and adaprox.to_updates()"

    gradients: PyTree  # as they came: the updates take their dtypes
    direction: PyTree
    metric: Metric
    previous_metric: Metric
    history: PyTree = None  # where it is known: arrays that are 0 until a weight's first gradient
    twins: tuple[Metric, Metric] | None = None  # a metric, and its `Accumulator.recomputed_metric`
    idle: PyTree = None  # as `Accumulator.idle` gives it

    @property
    def metric_for_state(self) -> Metric:
        """`metric`; or its recomputed copy, unless a later piece has replaced it."""
        return self.twins[1] if self.twins and self.twins[0] is self.metric else self.metric


class StepRates(NamedTuple):
    """The learning rate of one step, and the weight that its rule gives the penalty.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> chain = optax.chain(adaprox.constant_metric(), adaprox.precondition(0.5))
        >>> x = jnp.ones(2)
        >>> proposal, _ = chain.update(x, chain.init(x), x)
        >>> print(proposal.rates.count, proposal.rates.penalty_weight)
        0 0.5
    """

    count: jax.Array  # type: ignore[assignment]  # of the steps before it, as schedules see it
    learning_rate: jax.Array  # η_t
    penalty_weight: jax.Array  # W_t
    history_share: jax.Array | None = None  # W_t / Σ η_s; None if the rule forgets past steps
    latent: jax.Array | None = None  # the share of W_{t−1} in W_t; None without a latent copy


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Proposal(Handoff, Generic[Terms]):
    """The problem `argmin ½‖x − point‖²_metric + geometry(x)`, whose answer is the new weights.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> chain = optax.chain(adaprox.constant_metric(), adaprox.precondition(0.5))
        >>> x = jnp.ones(2)
        >>> proposal, _ = chain.update(x, chain.init(x), x)
        >>> print(proposal.point)
        [0.5 0.5]
    """

    made_by = "adaprox.precondition(...)"
    taken_by = "adaprox.to_updates()"

    gradients: PyTree
    point: PyTree
    step: PyTree  # point − params, without the rounding of that subtraction where it is known
    metric: Metric | None  # None once `point` is the answer
    rates: StepRates
    geometry: Terms = field(metadata={"static": True})
    history: PyTree = None  # as in `Measured`
    idle: PyTree = None  # likewise
    is_restart: jax.Array | bool = False  # some weights were replaced from outside
