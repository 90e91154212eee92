"""Momentum on the direction, after the metric has seen the plain gradient."""

from dataclasses import replace
from typing import Any

import optax
from jax.typing import ArrayLike

from adaprox.core.handoff import Measured
from adaprox.core.moving_average import MovingAverage
from adaprox.core.precision import PyTree, widen
from adaprox.core.trained_leaves import on_trained_leaves
from adaprox.core.validation import require_decay


def momentum(
    decay: ArrayLike = 0.9, *, debias: bool = True
) -> optax.GradientTransformationExtraArgs:
    """Replace the gradient by its moving average. It goes between the metric and `precondition`.

    Args:
        decay: the share of the average that each round keeps.
        debias: divide the average by `1 − decayᵗ`, as Adam does.

    Examples:
        Adam, with an exact ℓ1 step:

        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = optax.chain(
        ...     adaprox.accumulate_moving_average(0.999),
        ...     adaprox.momentum(0.9),
        ...     adaprox.precondition(0.5),
        ...     adaprox.proximal_step(adaprox.l1(1.0)),
        ...     adaprox.to_updates(),
        ... )
        >>> x = jnp.zeros(2)
        >>> print(opt.update(jnp.array([0.5, -2.0]), opt.init(x), x)[0].round(2))
        [0.   0.25]
    """
    require_decay(decay=decay)

    def init(params: PyTree) -> MovingAverage:
        return MovingAverage.zero(widen(params))

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple[Any, Any]:
        measured = Measured.received(updates, "momentum")
        state = state.add(measured.direction, decay)
        history = state.average if measured.history is None else measured.history
        return replace(measured, direction=state.value(debias), history=history), state

    return on_trained_leaves(init, update)
