"""Which leaves a step trains. Integers, keys and leaves with no gradient stay as they are."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import optax

from adaprox.core.handoff import Handoff, Measured
from adaprox.core.precision import PyTree

SOME_LEAVES_IDLE = "some_leaves_idle"  # a keyword argument that a piece then gets


def nodes_of(tree: PyTree, kind: Any) -> list[Any]:
    """The outermost nodes of this class, as in the state of a chain or a wrapper."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def is_none(x: object) -> bool:
    return x is None


def merge(selected: PyTree, whole: PyTree) -> PyTree:
    """`whole`, with the leaves that `selected` has put in their place."""
    return jax.tree.map(
        lambda new, old: old if new is None else new, selected, whole, is_leaf=is_none
    )


def restricted(tree: PyTree, like: PyTree) -> PyTree:
    """`tree`, with None wherever `like` has it."""
    return jax.tree.map(lambda kept, x: None if kept is None else x, like, tree, is_leaf=is_none)


def _is_a(leaf: object, kind: Any) -> bool:
    dtype = type(leaf) if isinstance(leaf, int | float | complex) else getattr(leaf, "dtype", None)
    return dtype is not None and bool(jnp.issubdtype(dtype, kind))


def numbers_of(params: PyTree) -> PyTree:
    """The leaves that have a state. Keys, and Equinox's functions and strings, have none."""
    return jax.tree.map(lambda x: x if _is_a(x, jnp.number) or _is_a(x, jnp.bool) else None, params)


def trained(gradients: PyTree, params: PyTree) -> tuple[PyTree, PyTree]:
    """The gradients, as wide as their weights, and those, with None for the leaves that stay."""

    def usable(gradient: Any, weight: Any) -> Any:
        if gradient is None or not _is_a(weight, jnp.inexact):
            return None
        if not jax.tree_util.all_leaves([gradient]):
            raise ValueError("the gradients must be shaped like the parameters")
        dtype = jnp.result_type(weight)
        if not _is_a(gradient, jnp.inexact):
            return jnp.asarray(gradient, dtype)
        # An update takes this dtype, and in a narrower one than its weight's it could not reach 0.
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(gradient, weight)
        return gradient if dtype == jnp.result_type(gradient) else jnp.asarray(gradient, dtype)

    usables = jax.tree.map(usable, gradients, params, is_leaf=is_none)
    return usables, restricted(params, usables)


def completed(updates: PyTree, gradients: PyTree, params: PyTree) -> PyTree:
    """`updates`, with zeros for the integers and booleans that have a gradient, however void."""

    def still(gradient: Any, weight: Any) -> Any:
        is_whole = _is_a(weight, jnp.integer) or _is_a(weight, jnp.bool)
        return jnp.zeros_like(weight) if gradient is not None and is_whole else None

    return merge(updates, jax.tree.map(still, gradients, params, is_leaf=is_none))


def on_trained_leaves(
    init: Callable[[PyTree], Any],
    step: Callable[..., tuple[Any, Any]],
    *,
    mixes_leaves: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """A piece whose two functions see only the leaves that are trained, and only their state.

    A piece that mixes the leaves has no state for each, and sees the others with a gradient of 0.
    """

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple[Any, Any]:
        if params is None:
            return step(updates, state, params, **extra)
        is_handoff = isinstance(updates, Handoff)
        given = updates.gradients if is_handoff else updates
        (gradients, weights), numbers = trained(given, params), numbers_of(params)
        inputs = replace(updates, gradients=gradients) if is_handoff else gradients
        if len(jax.tree.leaves(weights)) == len(jax.tree.leaves(numbers)):
            outputs, state = step(inputs, state, weights, **extra)
        elif not jax.tree.leaves(weights):
            outputs = gradients
        elif mixes_leaves:
            filled = merge(gradients, optax.tree.zeros_like(numbers))
            outputs, state = step(filled, state, numbers, **extra)
            outputs = _confined(outputs, weights)
        else:
            extra[SOME_LEAVES_IDLE] = True
            outputs, new = step(inputs, _without_idle(state, numbers, weights), weights, **extra)
            state = merge(new, state)
        if isinstance(outputs, Handoff):
            return replace(cast(Any, outputs), gradients=given), state
        return completed(outputs, given, params), state

    return optax.GradientTransformationExtraArgs(lambda params: init(numbers_of(params)), update)


def _confined(outputs: Any, weights: PyTree) -> Any:
    if not isinstance(outputs, Measured):
        return restricted(outputs, weights)
    zeros = optax.tree.zeros_like(outputs.direction)
    metrics: Any = outputs.metric, outputs.previous_metric
    confined = (metric.within(zeros) for metric in metrics)
    return Measured(None, restricted(outputs.direction, weights), *confined)


def _without_idle(state: Any, numbers: PyTree, weights: PyTree) -> Any:
    # A state that is kept for some leaves only has None for the others.
    structure: Any = jax.tree.structure(numbers, is_none)

    def is_for_each_leaf(node: Any) -> bool:
        return bool(structure == jax.tree.structure(node, is_none))

    def cut(node: Any) -> Any:
        return restricted(node, weights) if is_for_each_leaf(node) else node

    return jax.tree.map(cut, state, is_leaf=is_for_each_leaf)
