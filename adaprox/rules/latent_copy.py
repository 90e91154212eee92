"""A copy of the weights that remembers the part of each step that the set took away."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adaprox.core.masks import Mask, select
from adaprox.core.precision import PyTree, divide, inner, real_dtype, root, scale, value_at, widen
from adaprox.core.trained_leaves import merge, on_trained_leaves, restricted
from adaprox.core.validation import known_numbers, require_single_number
from adaprox.geometry.proximal_step import unsolved

FADE = 0.2  # chosen on validation data, as docs/comparisons.md shows
LEEWAY = 3  # ⟨z, x⟩/⟨x, x⟩ is near 1 after any rounding, and near 0 for unrelated weights


class LatentState(NamedTuple):
    latent_weights: PyTree  # z, with None for the leaves that have no copy
    penalty_weight: jax.Array  # W

    def rebased(self, weights_like: Callable[[PyTree], PyTree]) -> "LatentState":
        return LatentState(weights_like(self.latent_weights), jnp.zeros_like(self.penalty_weight))


def keep_latent_copy(
    latent: optax.ScalarOrSchedule | None = None, *, mask: Mask = None
) -> optax.GradientTransformationExtraArgs:
    """Step from a copy `z` of the weights that the set does not confine. It follows the rule.

        z_{t+1} = x_t + latent·(z_t − x_t) + u_t        W_t = η_t + latent·W_{t−1}

    `u_t` is the rule's step. The penalty's weight `W` adds up as the steps do, so that a strength
    keeps its meaning. A leaf that is replaced from outside takes its copy along. After a smaller
    edit, which looks like the set's own doing, call `rebase`.

    Args:
        latent: from 0 to 1, or a schedule. 1 is the straight-through estimator, and with a little
            less the copy fades towards the weights. By default it is `1 − 0.2·‖u_t‖/‖x_t‖`, so
            that the copy fades as fast as the weights move, whatever the optimiser and its rate.
        mask: which leaves get a copy, as in `l1`. It must include those of the chain's penalty.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = optax.chain(
        ...     adaprox.constant_metric(),
        ...     adaprox.precondition(0.4),
        ...     adaprox.keep_latent_copy(1.0),
        ...     adaprox.project(adaprox.top_k(1)),
        ...     adaprox.to_updates(),
        ... )
        >>> state = opt.init(x := jnp.array([1.0, 0.0]))
        >>> for _ in range(3):
        ...     updates, state = opt.update(jnp.array([0.0, -1.0]), state, x)
        ...     x += updates
        >>> print(x.round(3))
        [0.  1.2]
    """
    if latent is not None:
        require_latent(latent)
    return latent_copy(latent, mask, only_rounds=False)


def latent_copy(
    latent: optax.ScalarOrSchedule | None, mask: Mask, only_rounds: bool
) -> optax.GradientTransformationExtraArgs:
    """With `only_rounds`, it is known that the step drops or rounds weights, and shrinks none."""

    def gap_of(is_first: jax.Array, copy: jax.Array, weights: jax.Array) -> jax.Array:
        """`z − x`, or 0 if the weights point elsewhere than any step from their copy would."""
        along, own = inner(copy, weights), inner(weights, weights)
        is_replaced = (along < own / LEEWAY) | (only_rounds & (along > own * LEEWAY))
        return jnp.where(is_first | is_replaced, 0, copy - weights)

    def init(params: PyTree) -> LatentState:
        chosen = select(mask, widen(params), params, "the latent copy")
        # A copy, since a state that aliases the parameters cannot be donated with them.
        return LatentState(jax.tree.map(jnp.copy, chosen), jnp.zeros((), real_dtype(params)))

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple[Any, Any]:
        proposal, copy = unsolved(updates, "keep_latent_copy"), state.latent_weights
        rates, weights = proposal.rates, restricted(widen(params), copy)
        if rates.history_share is not None:
            raise ValueError(
                "keep_latent_copy needs mirror descent: the other rules keep their own"
            )
        own_step = restricted(proposal.step, copy)
        given = _fading(own_step, weights) if latent is None else latent
        share = jnp.clip(value_at(given, rates.count, state.penalty_weight.dtype), 0, 1)
        gap = jax.tree.map(functools.partial(gap_of, rates.count == 0), copy, weights)
        step = optax.tree.add(own_step, scale(share, gap))
        weight = jnp.asarray(rates.penalty_weight, share.dtype) + share * state.penalty_weight
        new = LatentState(optax.tree.add(weights, step), weight)
        return replace(
            proposal,
            point=merge(new.latent_weights, proposal.point),
            step=merge(step, proposal.step),
            rates=rates._replace(penalty_weight=weight, latent=share),
        ), new

    return on_trained_leaves(init, update)


def _fading(step: PyTree, weights: PyTree) -> jax.Array:
    return 1 - FADE * root(divide(inner(step, step), inner(weights, weights)))


def require_latent(latent: optax.ScalarOrSchedule) -> None:
    require_single_number(latent=latent)
    if not all(np.all((x >= 0) & (x <= 1)) for x in known_numbers("latent", latent)):
        raise ValueError(f"latent must be from 0 to 1, such as 0.999, got {latent!r}")
