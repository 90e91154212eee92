"""Exponential weights on the simplex, with a rate that follows the gradients."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.core.first_step import if_first
from adaprox.core.precision import (
    PyTree,
    RunningTotal,
    cast_like,
    largest_square,
    real_dtype,
    scale,
    squarable,
    widen,
)
from adaprox.core.trained_leaves import on_trained_leaves
from adaprox.core.validation import require_constant, require_params, require_positive
from adaprox.rules.mirror_maps import Entropy


class EntropicState(NamedTuple):
    dual_start: PyTree
    gradient_sum: PyTree
    squared_norms: RunningTotal

    def rebased(self, weights_like: Callable[[PyTree], PyTree]) -> "EntropicState":
        start = Entropy().to_dual(weights_like(self.dual_start))
        return EntropicState(start, optax.tree.zeros_like(start), self.squared_norms)


def entropic_dual_averaging(gradient_bound: ArrayLike) -> optax.GradientTransformationExtraArgs:
    """Dual averaging on the simplex over the whole tree, whose regret grows only as `√(T log n)`.

        x_{t+1} = softmax(log x_1 − η_t Σ g_s),   η_t = √(log n)/√(G∞² + Σ‖g_s‖∞²)

    The state holds the sums, so a weight that has underflowed can come back. The start is read as
    in `entropic_map`: all zeros means uniform.

    Args:
        gradient_bound: `G∞`, a bound on the gradients' entries.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> opt, x = adaprox.entropic_dual_averaging(1.0), jnp.array([0.5, 0.5])
        >>> updates, _ = opt.update(jnp.array([1.0, 0.0]), opt.init(x), x)
        >>> [round(weight, 3) for weight in (x + updates).tolist()]
        [0.357, 0.643]

    References:
        McMahan, A Survey of Algorithms and Analysis for Adaptive Online Learning.
    """
    require_positive(gradient_bound=gradient_bound)
    require_constant(gradient_bound=gradient_bound)
    entropy = Entropy()

    def init(params: PyTree) -> EntropicState:
        wide, zero = widen(params), RunningTotal.zero(real_dtype(params))
        return EntropicState(entropy.to_dual(wide), optax.tree.zeros_like(wide), zero)

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple[Any, Any]:
        require_params(params, updates)
        gradients = squarable(cast_like(updates, widen(params)))
        total = optax.tree.add(state.gradient_sum, gradients)
        room = largest_square(state.squared_norms.high) - state.squared_norms.high
        squared_norms = state.squared_norms.add(
            jnp.minimum(entropy.dual_norm(gradients) ** 2, room)
        )
        squares = squared_norms.add(jnp.asarray(gradient_bound, real_dtype(params)) ** 2).value
        rate = jnp.sqrt(math.log(max(optax.tree.size(params), 1)) / squares)
        is_first = state.squared_norms.high == 0
        start = if_first(is_first, lambda: entropy.to_dual(widen(params)), state.dual_start)
        dual = entropy.project(optax.tree.sub(start, scale(2 * rate, total)), None)
        state = EntropicState(start, total, squared_norms)
        return entropy.updates_to(dual, params, updates), state

    return on_trained_leaves(init, update)
