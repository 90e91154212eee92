"""Protects the weights that have had little or no gradient.

Their adaptive metric is next to nothing, so any penalty would erase them in one step, and a budget
would drop them first. Behind a head that starts at 0 that is every layer, and the head would then
never get a gradient either.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import KeyPath

from adaprox.core.handoff import Proposal
from adaprox.core.masks import map_selected
from adaprox.core.metric import Diagonal, Uniform
from adaprox.core.precision import PyTree, divide, scale, squared_modulus, widen
from adaprox.core.sharding import is_on_one_device
from adaprox.core.trained_leaves import merge
from adaprox.geometry.centers import offsets
from adaprox.geometry.combined_terms import Geometry, selected_by
from adaprox.geometry.terms import Constraint, Penalty, Term
from adaprox.metrics.matrix.kronecker_basis import KroneckerMetric
from adaprox.metrics.matrix.spectral import Spectral
from adaprox.solvers.reductions import MAX, reduce_together

SAMPLES_ALONG_AN_AXIS = 4
LONGEST_STEP = 4  # of Adam, in learning rates: it is about 3 on a sudden gradient


def with_penalties(
    proposal: Proposal[Geometry], terms: tuple[Penalty, ...], params: PyTree
) -> Proposal[Geometry]:
    """The proposal with these terms, which spare what has had no gradient."""
    metric, history = proposal.metric, proposal.history
    if proposal.idle is not None:
        terms = tuple(sparing(term, proposal.idle, params) for term in terms)
    elif history is not None and terms and not isinstance(metric, Spectral):
        history = merge(history, proposal.point)  # a metric may skip some leaves
        terms = tuple(sparing(term, _idle_layers(term, history), params) for term in terms)
        metric = _steadied(proposal, terms, widen(params))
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


def _steadied(proposal: Proposal[Geometry], terms: tuple[Penalty, ...], params: PyTree) -> Any:
    """The metric, raised where a penalty would move a weight further than it could in the loss.

    There it may undo the rule's step, and move the weight by one learning rate more. So the fixed
    points stay, and so do the steps of any weight whose gradients exceed the penalty's.
    """
    metric, rates = proposal.metric, proposal.rates
    known = tuple(term for term in terms if type(term).value is not Penalty.value)
    is_adaptive = isinstance(metric, Diagonal | KroneckerMetric) and not isinstance(metric, Uniform)
    if not (is_adaptive and known):
        return metric
    pull = jax.grad(Geometry(known).value)(params)
    if isinstance(metric, KroneckerMetric):
        reach = LONGEST_STEP * rates.penalty_weight
        return metric.at_least(scale(divide(1, reach), pull))

    def raised(_: KeyPath, pull: jax.Array, h: jax.Array, step: jax.Array) -> jax.Array:
        return _raised(h, pull, step, rates.learning_rate, rates.penalty_weight)

    assert isinstance(metric, Diagonal)
    entries = map_selected(raised, selected_by(known, pull, params), metric.entries, proposal.step)
    return Diagonal(merge(entries, metric.entries))


@jax.jit
def _raised(
    h: jax.Array, pull: jax.Array, step: jax.Array, rate: jax.Array, weight: jax.Array
) -> jax.Array:
    reach = jnp.maximum(weight.astype(h.dtype), rate.astype(h.dtype) + abs(step))
    return jnp.maximum(h, divide(abs(pull), reach))


def with_fair_start(proposal: Proposal[Geometry], budget: Constraint, params: PyTree) -> Any:
    """The metric, with which an idle layer's weights are on average as salient as the others."""
    metric, point, history = proposal.metric, proposal.point, proposal.history
    if proposal.idle is not None:
        history = jax.tree.map(jnp.logical_not, proposal.idle)
    if history is None or isinstance(metric, Uniform) or not isinstance(metric, Diagonal):
        return metric
    history = budget.select(merge(history, point), point)

    def totals(path: KeyPath, x: jax.Array, v: jax.Array, h: jax.Array) -> jax.Array:
        return _totals_of_kept(x, v, h, _layer_axes(budget, x.shape, path))

    def lent(idle: PyTree) -> PyTree:
        before, after = (offsets(budget, x) for x in (widen(params), point))
        sums = map_selected(totals, before, after, metric.entries)
        of_begun = jax.tree.map(lambda s, flags: (s * ~flags).reshape(3, -1).sum(1), sums, idle)
        count, _, saliency = sum(jax.tree.leaves(of_begun), jnp.zeros(3))

        def for_leaf(flags: jax.Array, own: jax.Array) -> jax.Array:
            return flags * divide(divide(saliency, count).astype(own.dtype) * own[0], own[1])

        return jax.tree.map(for_leaf, idle, sums)

    amounts = _if_any_is_idle(budget, history, point, lent)
    raised = map_selected(lambda _, amount, h: h + amount, amounts, metric.entries)
    return Diagonal(merge(raised, metric.entries))


@functools.partial(jax.jit, static_argnums=3)
def _totals_of_kept(x: jax.Array, v: jax.Array, h: jax.Array, layer: tuple[int, ...]) -> jax.Array:
    """Of 1, `v²` and `h·v²`. A head that starts at 0 has kept nothing, and then all of it counts."""
    squares = squared_modulus(v)
    counts = jnp.where(x == 0, 1e-9, 1).astype(squares.dtype)
    terms = jnp.stack([counts, counts * squares, counts * h * squares])
    return terms.sum(tuple(axis + 1 for axis in layer), keepdims=True)


def _idle_layers(penalty: Penalty, history: PyTree) -> PyTree:
    idle = _if_any_is_idle(penalty, penalty.select(history, history), history, lambda x: x)
    return merge(idle, jax.tree.map(lambda _: jnp.array(False), history))


def _if_any_is_idle(
    term: Term, history: PyTree, like: PyTree, function: Callable[[PyTree], PyTree]
) -> PyTree:
    """`function` of whether each layer's `history` is all zeros, or zeros if no layer's is.

    A few entries of each layer mostly show that, so a step need not read the whole history.
    """

    def is_idle(path: KeyPath, past: jax.Array, x: jax.Array, is_sampled: bool) -> jax.Array:
        past, layer = jnp.broadcast_to(past, x.shape), _layer_axes(term, x.shape, path)
        if is_sampled:
            strides = {axis: max(x.shape[axis] // SAMPLES_ALONG_AN_AXIS, 1) for axis in layer}
            past = past[tuple(slice(None, None, strides.get(axis)) for axis in range(x.ndim))]
        found = ~_holds_a_non_zero(past, layer) & (x.size > 0)
        return found if len(layer) < x.ndim else found.reshape(())

    def look() -> PyTree:
        return function(map_selected(functools.partial(is_idle, is_sampled=False), history, like))

    if not is_on_one_device(history):  # a sample would cross the shards
        return look()
    doubts = jax.tree.leaves(
        map_selected(functools.partial(is_idle, is_sampled=True), history, like)
    )
    is_in_doubt = jnp.any(jnp.array(list(map(jnp.any, doubts))))
    return jax.lax.cond(is_in_doubt, look, lambda: optax.tree.zeros_like(jax.eval_shape(look)))


def _layer_axes(term: Term, shape: tuple[int, ...], path: KeyPath) -> tuple[int, ...]:
    return tuple(axis for axis in range(len(shape)) if axis not in term.stack_in(shape, path))


@functools.partial(jax.jit, static_argnums=1)
def _holds_a_non_zero(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """As `jnp.any`, in one kernel for its three."""
    return reduce_together([(x != 0).astype(jnp.int32)], [MAX._replace(neutral=0)], axes)[0] > 0


@jax.jit
def _zero_where(is_idle: jax.Array, strength: jax.Array) -> jax.Array:
    return jnp.where(is_idle, 0, strength)
