"""Gradient descent that is drawn back to its start, and so needs no bounded set."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adaprox.core.first_step import if_first
from adaprox.core.precision import PyTree, widen
from adaprox.core.trained_leaves import on_trained_leaves
from adaprox.geometry.exact_solve import solve_exactly
from adaprox.geometry.proximal_step import project
from adaprox.geometry.terms import Constraints
from adaprox.geometry.to_updates import to_updates
from adaprox.metrics.uniform import accumulate_time
from adaprox.rules.precondition import precondition


class AnchorState(NamedTuple):
    start: PyTree

    def rebased(self, weights_like: Callable[[PyTree], PyTree]) -> "AnchorState":
        return AnchorState(weights_like(self.start))


def stabilized_ogd(
    learning_rate: optax.ScalarOrSchedule, *, constraint: Constraints = None
) -> optax.GradientTransformationExtraArgs:
    """Online gradient descent whose regret depends on `‖x* − x_1‖`, not on the set's diameter.

        x_{t+1} = γ_t·Π(x_t − η g_t/√t) + (1 − γ_t)·x_1,   γ_t = √(t/(t + 1))

    Args:
        learning_rate: `η`, or a schedule. A schedule weights the gradients, and leaves `γ` alone.
        constraint: the feasible set. It may be unbounded.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> opt, x = adaprox.stabilized_ogd(1.0), jnp.zeros(1)
        >>> print(opt.update(jnp.array([-1.0]), opt.init(x), x)[0].round(3))
        [0.707]

    References:
        Harvey, Machine Learning Theory, Lecture 13, 2022.
    """
    return optax.chain(
        accumulate_time(),
        precondition(learning_rate),
        project(constraint),
        _draw_back(),
        to_updates(),  # projects again, which undoes rounding and a start outside the set
    )


def _draw_back() -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> AnchorState:
        return AnchorState(jax.tree.map(jnp.copy, widen(params)))

    def mix(point: jax.Array, start: jax.Array, root_t: jax.Array) -> jax.Array:
        root_next = jnp.hypot(root_t, 1)
        share = 1 / (root_next * (root_next + root_t))  # 1 − γ, which a subtraction would lose
        return point + share.astype(point.dtype) * (start - point)

    def update(proposal: Any, state: Any, params: PyTree = None, **extra: Any) -> tuple[Any, Any]:
        projected = solve_exactly(proposal.point, proposal.metric, proposal.geometry)
        state = AnchorState(if_first(proposal.rates.count == 0, lambda: widen(params), state.start))
        point = jax.tree.map(mix, projected, state.start, proposal.metric.entries)
        return replace(proposal, point=point, step=optax.tree.sub(point, widen(params))), state

    return on_trained_leaves(init, update)
