"""The doubling trick: a method that needs the horizon, made into one that does not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.algorithms.recipe import Algorithm
from adaprox.core.first_step import if_first
from adaprox.core.precision import PyTree, RunningTotal, cast_like, real_dtype, widen
from adaprox.core.trained_leaves import completed, merge, numbers_of, restricted, trained
from adaprox.core.validation import require_constant, require_params, require_positive
from adaprox.geometry.centers import started_at
from adaprox.geometry.to_updates import updates_to


class DoublingState(NamedTuple):
    optimizer_state: Any
    restart_point: PyTree
    horizon: jax.Array
    elapsed: RunningTotal

    def rebased(self, weights_like: Callable[[PyTree], PyTree]) -> "DoublingState":
        return self._replace(restart_point=weights_like(self.restart_point))


def doubling_trick(
    for_horizon: Callable[[jax.Array], optax.GradientTransformation],
    *,
    first_horizon: ArrayLike = 1,
) -> optax.GradientTransformationExtraArgs:
    """Run `for_horizon(T)` for `T` rounds, then start again from `x_1` with twice the horizon.

    A regret of `c√T` at the horizon becomes at most `3.42·c√t` at every `t`. The restarts throw
    the weights away, so in practice an anytime method such as `ogd` does better.

    Args:
        for_horizon: builds the optimiser from the horizon, a traced float. Under
            `optax.inject_hyperparams`, list it in `static_args`.
        first_horizon: the length of the first epoch.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> opt = adaprox.doubling_trick(lambda T: adaprox.ogd(T**-0.5, anytime=False))
        >>> x, path = jnp.zeros(()), []
        >>> state = opt.init(x)
        >>> for _ in range(7):
        ...     updates, state = opt.update(jnp.array(-1.0), state, x)
        ...     x += updates
        ...     path.append(round(float(x), 2))
        >>> path
        [0.0, 0.71, 0.0, 0.5, 1.0, 1.5, 0.0]
    """
    if not callable(for_horizon):
        raise TypeError(f"for_horizon must be a function of the horizon, got {for_horizon!r}")
    require_positive(first_horizon=first_horizon)
    require_constant(first_horizon=first_horizon)

    def init(params: PyTree) -> DoublingState:
        start = jax.tree.map(jnp.copy, widen(numbers_of(params)))
        horizon = jnp.array(first_horizon, real_dtype(start))
        elapsed = RunningTotal.zero(horizon.dtype)
        return DoublingState(for_horizon(horizon).init(params), start, horizon, elapsed)

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple[Any, Any]:
        require_params(params, updates)
        is_first = (state.elapsed.high == 0) & (state.horizon == first_horizon)
        start = if_first(is_first, lambda: widen(numbers_of(params)), state.restart_point)
        state, optimizer = state._replace(restart_point=start), for_horizon(state.horizon)
        onward, optimizer_state = optax.with_extra_args_support(optimizer).update(
            updates, state.optimizer_state, params, **extra
        )
        going_on = state._replace(optimizer_state=optimizer_state, elapsed=state.elapsed.add(1))

        doubled = 2 * state.horizon
        sets = optimizer.recipe.geometry.constraints if isinstance(optimizer, Algorithm) else ()
        gradients, weights = trained(updates, params)
        home = restricted(start, weights)
        back = updates_to(home, weights, gradients, [started_at(each, home) for each in sets])
        back = cast_like(completed(back, updates, params), onward)
        zero = RunningTotal.zero(doubled.dtype)
        fresh = for_horizon(doubled).init(merge(cast_like(home, weights), params))
        restarted = DoublingState(fresh, start, doubled, zero)

        is_over = going_on.elapsed.add(-state.horizon).value >= 0
        return optax.tree.where(is_over, (back, restarted), (onward, going_on))

    return optax.GradientTransformationExtraArgs(init, update)
