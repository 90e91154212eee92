"""Protects the weights that have had little or no gradient.

Their adaptive metric is next to nothing, so any penalty would erase them in one step, and a budget
would drop them first. Behind a head that starts at 0 that is every layer, and the head would then
never get a gradient either.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath

from adaprox.core.handoff import Proposal
from adaprox.core.masks import map_selected
from adaprox.core.metric import Diagonal, Uniform
from adaprox.core.precision import PyTree, divide, scale, squared_modulus, widen
from adaprox.core.sharding import is_on_one_device
from adaprox.core.trained_leaves import merge
from adaprox.geometry.centers import offsets
from adaprox.geometry.combined_terms import Geometry
from adaprox.geometry.layers import Layers
from adaprox.geometry.terms import Constraint, Penalty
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
        twin = copy.copy(penalty)
        twin._spared = idle
        return twin
    strengths = jax.tree.map(_zero_where, idle, penalty.spread(penalty.strength, like))
    return penalty.map_numbers(lambda _: merge(strengths, jax.tree.map(lambda _: 0.0, like)))


def _steadied(
    proposal: Proposal[Geometry], terms: tuple[Penalty, ...], history: PyTree, params: PyTree
) -> Any:
    """The metric, raised where a penalty would move a weight further than it could in the loss.

    There it may undo the rule's step, and move the weight by one learning rate more. So the fixed
    points stay, and so do the steps of any weight whose gradients exceed the penalty's. A weight
    with a gradient that is nearly at the centre has little to lose, and keeps its step too.
    """
    metric, rates = proposal.metric, proposal.rates
    known = tuple(term for term in terms if type(term).value is not Penalty.value)
    is_adaptive = isinstance(metric, Diagonal | KroneckerMetric) and not isinstance(metric, Uniform)
    if not (is_adaptive and known):
        return metric
    pull = jax.grad(Geometry(known).value)(params)
    if isinstance(metric, KroneckerMetric):
        reach = LONGEST_STEP * rates.penalty_weight
        return metric.raised_to(scale(divide(1, reach), pull), below=LONGEST_STEP / LONGEST_ROTATED)

    def raised(_: KeyPath, *leaves: jax.Array) -> jax.Array:
        return _raised(*leaves, rates.learning_rate, rates.penalty_weight)

    assert isinstance(metric, Diagonal)
    entries = metric.entries
    for term in known:
        distances = offsets(term, params)
        found = map_selected(raised, distances, history, entries, pull, proposal.step)
        entries = merge(found, entries)
    return Diagonal(entries)


@jax.jit
def _raised(
    offset: jax.Array,
    history: jax.Array,
    h: jax.Array,
    pull: jax.Array,
    step: jax.Array,
    rate: jax.Array,
    weight: jax.Array,
) -> jax.Array:
    rate, weight = rate.astype(h.dtype), weight.astype(h.dtype)
    is_at_risk = (abs(offset) > LAST_STRETCH * rate) | (history == 0)
    floor = divide(abs(pull), jnp.maximum(weight, rate + abs(step)))
    return jnp.maximum(h, jnp.where(is_at_risk, floor, 0))


def with_fair_start(proposal: Proposal[Geometry], budget: Constraint, params: PyTree) -> Any:
    """The metric, with which an idle layer's weights are on average as salient as the others."""
    metric, point, history = proposal.metric, proposal.point, proposal.history
    if proposal.idle is not None:
        history = jax.tree.map(jnp.logical_not, proposal.idle)
    if history is None or isinstance(metric, Uniform) or not isinstance(metric, Diagonal):
        return metric
    layers = Layers(budget, point)

    def lent(is_idle: jax.Array) -> jax.Array:
        before, after = (offsets(budget, x) for x in (widen(params), point))
        count, squares, saliency = layers.sums(_of_kept_weights, before, after, metric.entries)
        mean = divide(jnp.where(is_idle, 0, saliency).sum(), jnp.where(is_idle, 0, count).sum())
        return jnp.where(is_idle, divide(mean * count, squares), 0)

    amounts = _if_any_is_idle(layers, merge(history, point), lent)
    raised = map_selected(lambda _, x, h: h + x.astype(h.dtype), amounts, metric.entries)
    return Diagonal(merge(raised, metric.entries))


def _of_kept_weights(before: jax.Array, after: jax.Array, h: jax.Array) -> list[jax.Array]:
    """Their count, squares and saliency. A head that starts at 0 has none, and then all count."""
    counts = jnp.where(before == 0, 1e-9, 1).astype(jnp.float32)
    squares = counts * squared_modulus(after).astype(jnp.float32)
    return [counts, squares, squares * h.astype(jnp.float32)]


def _idle_layers(penalty: Penalty, history: PyTree, params: PyTree) -> PyTree:
    idle = _if_any_is_idle(Layers(penalty, params), history, lambda is_idle: is_idle)
    return merge(idle, jax.tree.map(lambda _: jnp.array(False), params))


def _if_any_is_idle(
    layers: Layers, history: PyTree, function: Callable[[jax.Array], jax.Array]
) -> PyTree:
    """`function` of whether each layer's `history` is all zeros; or zeros, if no layer's is.

    A few entries of each layer mostly show that, so a step need not read the whole history.
    """
    if not layers.forms:
        return layers.like

    def look() -> jax.Array:
        return function(layers.are_zero(history))

    if not is_on_one_device(history):  # a sample would have to be gathered
        return layers.spread(look())
    is_in_doubt = layers.look_zero(history).any()
    found = jax.lax.cond(is_in_doubt, look, lambda: jnp.zeros_like(jax.eval_shape(look)))
    return layers.spread(found)


@jax.jit
def _zero_where(is_idle: jax.Array, strength: jax.Array) -> jax.Array:
    return jnp.where(is_idle, 0, strength)
