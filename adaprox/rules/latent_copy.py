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
from adaprox.core.precision import PyTree, real_dtype, value_at, widen
from adaprox.core.trained_leaves import merge, on_trained_leaves, restricted
from adaprox.core.validation import known_numbers, require_single_number
from adaprox.geometry.proximal_step import unsolved
from adaprox.rules.fading import Motion, share_kept
from adaprox.rules.sample import sample_of

LEEWAY = 3  # ⟨z, x⟩/⟨x, x⟩ is near 1 after any rounding, and near 0 for unrelated weights


class LatentState(NamedTuple):
    latent_weights: PyTree  # z, with None for the leaves that have no copy
    penalty_weight: jax.Array  # W; or, where no penalty needs that, the length of the path so far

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
            less the copy fades towards the weights. By default it fades about as fast as the
            weights move, and faster once they only flip, whatever the optimiser and its rate.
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
        own_step, last = restricted(proposal.step, copy), state.penalty_weight
        now = Motion.of(copy, weights, restricted(proposal.gradients, copy), own_step)
        now, steps = optax.tree.cast(now, last.dtype), rates.count.astype(last.dtype)
        # Beside a penalty `W` has the path's place, so this step stands for the earlier ones.
        path = last if only_rounds else steps * now.step
        given = share_kept(now, path, steps) if latent is None else latent
        share = jnp.clip(value_at(given, rates.count, last.dtype), 0, 1)
        check = functools.partial(_is_replaced, count=rates.count, only_rounds=only_rounds)
        replaced = jax.tree.map(check, copy, weights)
        step = jax.tree.map(functools.partial(_with_gap, share), replaced, copy, weights, own_step)
        weight = jnp.asarray(rates.penalty_weight, share.dtype) + share * last
        new = LatentState(optax.tree.add(weights, step), path + now.step if only_rounds else weight)
        return replace(
            proposal,
            point=merge(new.latent_weights, proposal.point),
            step=merge(step, proposal.step),
            is_restart=jnp.array(jax.tree.leaves(replaced), bool).any(),
            rates=rates._replace(penalty_weight=weight, latent=share),
        ), new

    return on_trained_leaves(init, update)


@functools.partial(jax.jit, static_argnames="only_rounds")
def _is_replaced(z: jax.Array, x: jax.Array, count: jax.Array, only_rounds: bool) -> jax.Array:
    """A copy does not count if the weights point elsewhere than any step from it would."""
    both = jnp.stack([sample_of(z), sample_of(x)])
    along, own = jnp.real(both @ both[1].conj())
    return (along < own / LEEWAY) | (only_rounds & (along > own * LEEWAY)) | (count == 0)


@jax.jit
def _with_gap(
    share: jax.Array, is_replaced: jax.Array, z: jax.Array, x: jax.Array, step: jax.Array
) -> jax.Array:
    return step + jnp.where(is_replaced, 0, share).astype(x.dtype) * (z - x)


def require_latent(latent: optax.ScalarOrSchedule) -> None:
    require_single_number(latent=latent)
    if not all(np.all((x >= 0) & (x <= 1)) for x in known_numbers("latent", latent)):
        raise ValueError(f"latent must be from 0 to 1, such as 0.999, got {latent!r}")
