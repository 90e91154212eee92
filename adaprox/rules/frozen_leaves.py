"""Keeps a penalty and a set off the leaves that a wrapped optimiser freezes."""

from typing import Any

import jax
import optax
from jax.extend.core import Var

from adaprox.core.precision import PyTree, widen
from adaprox.core.trained_leaves import is_none, merge, nodes_of, numbers_of


def sparing_frozen_leaves(
    chain: optax.GradientTransformationExtraArgs, inner: optax.GradientTransformation
) -> optax.GradientTransformationExtraArgs:
    """`chain`, with no gradient for the leaves that `inner` freezes by a mask or a partition."""

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple[Any, Any]:
        if params is None or not nodes_of(state, optax.MaskedState):
            return chain.update(updates, state, params, **extra)
        zeros = optax.tree.zeros_like(numbers_of(params))
        is_frozen = _frozen_by(optax.with_extra_args_support(inner), widen(zeros), extra)
        moving = jax.tree.map(lambda z, g: None if z else g, is_frozen, updates, is_leaf=is_none)
        steps, state = chain.update(moving, state, params, **extra)
        return merge(steps, optax.tree.zeros_like(updates)), state

    return optax.GradientTransformationExtraArgs(chain.init, update)


def _frozen_by(
    optimizer: optax.GradientTransformationExtraArgs, weights: PyTree, extra: dict[str, Any]
) -> PyTree:
    """For each leaf, whether its update depends on no gradient and no weight."""

    def first_step(gradients: PyTree, weights: PyTree) -> PyTree:
        return optimizer.update(gradients, optimizer.init(weights), weights, **extra)[0]

    program, shapes = jax.make_jaxpr(first_step, return_shape=True)(weights, weights)
    reached = set(program.jaxpr.invars)
    for equation in program.jaxpr.eqns:
        if any(isinstance(x, Var) and x in reached for x in equation.invars):
            reached.update(equation.outvars)
    flags = [not (isinstance(x, Var) and x in reached) for x in program.jaxpr.outvars]
    return jax.tree.unflatten(jax.tree.structure(shapes), flags)
