"""Keeps one budget for several layers from emptying a layer that it cannot judge yet.

A layer with no gradient has no saliency, and a head that starts at 0 has next to none. If either is
emptied, the other gets no gradient, and the network is dead.
"""

import copy
from dataclasses import replace

import jax
import jax.numpy as jnp

from adaprox.core.handoff import Proposal
from adaprox.core.masks import map_selected
from adaprox.core.metric import Diagonal, Uniform
from adaprox.core.precision import PyTree, divide, squared_modulus, widen
from adaprox.core.trained_leaves import merge
from adaprox.geometry.centers import offsets
from adaprox.geometry.combined_terms import Geometry
from adaprox.geometry.layers import Layers
from adaprox.geometry.sets.budgets.budget_counts import ramped_count, slack_at
from adaprox.geometry.sets.budgets.top_k import TopK

SHORT_RAMP = 0, 20
MISCOUNT = 1.01  # more than the rough sums are off by


def with_fair_start(
    proposal: Proposal[Geometry], budget: TopK, params: PyTree
) -> tuple[Proposal[Geometry], TopK]:
    """Lends idle layers the others' mean saliency, and ramps behind a head that starts at 0."""
    metric, count, layers = proposal.metric, proposal.rates.count, Layers(budget, params)
    is_adaptive = isinstance(metric, Diagonal) and not isinstance(metric, Uniform)
    if proposal.history is None or not is_adaptive or not layers.forms:
        return proposal, budget
    history = merge(proposal.history, proposal.point)

    def look() -> tuple[PyTree, jax.Array]:
        trees = offsets(budget, widen(params)), history, widen(proposal.gradients)
        kept, squares, saliency, mass = layers.sums(_of_kept_weights, *trees)
        is_idle = mass == 0
        # A head that starts at 0 has only its step.
        saliency += mass * proposal.rates.learning_rate.astype(mass.dtype) ** 2
        mean = divide(*(jnp.where(is_idle, 0, x).sum() for x in (saliency, kept)))
        lent = jnp.where(is_idle, divide(mean * kept, squares), 0)
        has_zero_head = jnp.any(is_idle & (squares > 0)) & jnp.any(~is_idle & (squares == 0))
        is_ramping = jnp.where(count == 0, has_zero_head, _is_on_ramp(budget, layers, kept, count))
        return layers.spread(lent), is_ramping

    lent, is_ramping = layers.if_any_is_zero(history, look, or_if=count < SHORT_RAMP[1])
    if not budget.sets_its_own_pace:
        budget = copy.copy(budget)
        budget.slack = jnp.where(is_ramping, slack_at(SHORT_RAMP, count), 0)
    assert isinstance(metric, Diagonal)
    raised = map_selected(lambda _, x, h: h + x.astype(h.dtype), lent, metric.entries)
    return replace(proposal, metric=Diagonal(merge(raised, metric.entries))), budget


def _of_kept_weights(x: jax.Array, history: jax.Array, gradient: jax.Array) -> list[jax.Array]:
    """1, `x²`, `h·x²` and `h`. Zeros count only in a layer that has nothing else.

    `h` is estimated from arrays that are stored anyway. XLA would else store the metric whole.
    """
    share, h = jnp.where(x == 0, 1e-9, 1), jnp.maximum(jnp.sqrt(abs(history)), abs(gradient))
    return [share, squared_modulus(x), h * squared_modulus(x), h * share]


def _is_on_ramp(budget: TopK, layers: Layers, kept: jax.Array, count: jax.Array) -> jax.Array:
    """No state records the ramp, but the weights show it: its last step left them over budget."""
    final, last = (
        ramped_count(budget.keep, layers.size, slack).astype(kept.dtype)
        for slack in (None, slack_at(SHORT_RAMP, count - 1))
    )
    non_zeros = jnp.round(kept.sum())
    return (final * MISCOUNT < non_zeros) & (non_zeros <= last * MISCOUNT)
