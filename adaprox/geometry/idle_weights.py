"""Keeps a penalty from erasing the weights that have had little or no gradient.

Their adaptive metric is next to nothing, so any penalty would erase them in one step. Behind a head
that starts at 0 that is every layer, and the head would then never get a gradient either.
"""

import copy
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath

from adaprox.core.handoff import Proposal
from adaprox.core.masks import map_selected
from adaprox.core.metric import Diagonal, Uniform
from adaprox.core.precision import PyTree, divide, scale, widen
from adaprox.core.trained_leaves import merge
from adaprox.geometry.centers import offsets
from adaprox.geometry.combined_terms import Geometry
from adaprox.geometry.layers import Layers
from adaprox.geometry.terms import Penalty
from adaprox.metrics.matrix.kronecker_basis import KroneckerMetric
from adaprox.metrics.matrix.spectral import Spectral

LONGEST_STEP = 4  # of Adam, in learning rates: it is about 3 on a sudden gradient
LONGEST_ROTATED = 16  # exact step of a penalty in a rotated basis, in learning rates
LAST_STRETCH = 8  # learning rates from its centre, where a weight may take the exact step


def with_penalties(
    proposal: Proposal[Geometry], terms: tuple[Penalty, ...], params: PyTree
) -> Proposal[Geometry]:
    """The proposal with these terms, which spare what has had no gradient."""
    metric, history, params = proposal.metric, proposal.history, widen(params)
    if proposal.idle is not None:
        terms = tuple(sparing(term, proposal.idle, params) for term in terms)
    elif history is not None and terms and not isinstance(metric, Spectral):
        history = merge(history, proposal.point)  # a metric may skip some leaves
        terms = tuple(sparing(term, _idle_layers(term, history, params), params) for term in terms)
        metric = _steadied(proposal, terms, history, params)
    return replace(proposal, metric=metric, geometry=proposal.geometry.including(terms))


def sparing(penalty: Penalty, idle: PyTree, like: PyTree) -> Penalty:
    """`penalty`, leaving alone the weights where `idle` is true."""
    idle = penalty.select(idle, like)

    def is_one_for_a_group(path: KeyPath, flags: jax.Array, x: jax.Array) -> bool:
        return not flags.ndim or all(flags.shape[i] == 1 for i in penalty.axes_in(x.shape, path))

    are_whole = jax.tree.leaves(map_selected(is_one_for_a_group, idle, like))
    if not penalty.separable and (penalty.axis is None or not all(are_whole)):
        clone = copy.copy(penalty)
        clone._spared = idle
        return clone
    strengths = jax.tree.map(_zero_where, idle, penalty.spread(penalty.strength, like))
    return penalty.map_numbers(lambda _: merge(strengths, jax.tree.map(lambda _: 0.0, like)))


def _steadied(
    proposal: Proposal[Geometry], terms: tuple[Penalty, ...], history: PyTree, params: PyTree
) -> Any:
    """The metric, raised where a penalty would move a weight further than it could in the loss.

    A weight with no gradient then moves by one learning rate. One with faint gradients may move by
    more than the rule's step, so the fixed points stay. Steps do not change for a weight whose
    gradients exceed the penalty's, or for one that has a gradient and little left to lose.
    """
    metric, rates = proposal.metric, proposal.rates
    known = tuple(term for term in terms if type(term).value is not Penalty.value)
    is_adaptive = isinstance(metric, Diagonal | KroneckerMetric) and not isinstance(metric, Uniform)
    if not (is_adaptive and known):
        return metric
    pull = jax.grad(Geometry(known).value)(params)
    per_rate = divide(1, rates.penalty_weight)
    if isinstance(metric, KroneckerMetric):
        floors = scale(per_rate / LONGEST_STEP, pull)
        return metric.raised_to(floors, below=LONGEST_STEP / LONGEST_ROTATED)

    def raised(_: KeyPath, *leaves: jax.Array) -> jax.Array:
        return _raised(*leaves, per_rate, LAST_STRETCH * rates.learning_rate)

    assert isinstance(metric, Diagonal)
    entries = metric.entries
    for term in known:
        found = map_selected(raised, offsets(term, params), history, entries, pull)
        entries = merge(found, entries)
    return Diagonal(entries)


@jax.jit
def _raised(
    offset: jax.Array,
    history: jax.Array,
    h: jax.Array,
    pull: jax.Array,
    per_rate: jax.Array,
    near: jax.Array,
) -> jax.Array:
    per_rate, near = per_rate.astype(h.dtype), near.astype(h.dtype)
    if_faint = jnp.where(abs(offset) > near, per_rate / LONGEST_STEP, 0)
    return jnp.where(history == 0, h + abs(pull) * per_rate, jnp.maximum(h, abs(pull) * if_faint))


def _idle_layers(penalty: Penalty, history: PyTree, params: PyTree) -> PyTree:
    layers, none = Layers(penalty, params), jax.tree.map(lambda _: jnp.array(False), params)
    if not layers.forms:
        return none
    idle = layers.if_any_is_zero(history, lambda: layers.spread(layers.are_zero(history)))
    return merge(idle, none)


@jax.jit
def _zero_where(is_idle: jax.Array, strength: jax.Array) -> jax.Array:
    return jnp.where(is_idle, 0, strength)
