"""The step of one penalty or set on the whole tree, with its mask and its centre."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath

from adaprox.core.masks import map_selected
from adaprox.core.precision import PyTree
from adaprox.core.trained_leaves import merge
from adaprox.geometry.centers import about_center
from adaprox.geometry.terms import Constraint, Penalty

Set = TypeVar("Set", bound=Constraint)


def shrink(penalty: Penalty, point: PyTree, metric: PyTree) -> PyTree:
    h, strength = penalty.select(metric, point), penalty.spread(penalty.strength, point)

    def step(v: PyTree) -> PyTree:
        if penalty._spared is None:
            return penalty.prox(v, h, strength)
        others = map_selected(lambda _, x, spared: jnp.where(spared, 0, x), v, penalty._spared)
        return map_selected(restored, penalty.prox(others, h, strength), v, penalty._spared)

    def restored(path: KeyPath, x: jax.Array, v: jax.Array, spared: jax.Array) -> jax.Array:
        """A spared weight goes only with a whole group, whose other weights the penalty drops."""
        if penalty.axis is not None:
            axes = tuple(penalty.axes_in(x.shape, path))
            spared &= jnp.any(x != 0, axes, keepdims=True) | jnp.all(spared, axes, keepdims=True)
        return jnp.where(spared, v, x)

    return merge(about_center(penalty, step, point), point)


def fitted(constraint: Set, point: PyTree) -> Set:
    """`constraint`, with its bounds laid out like the leaves of `point` that it selects."""
    return constraint.map_numbers(lambda bound: constraint.spread(bound, point))


def for_weights(constraint: Set, stored: PyTree) -> Set:
    """`constraint`, for the dtypes that its own leaves are stored in."""
    return constraint.for_leaves(constraint.select(stored, stored))


def confine(constraint: Constraint, point: PyTree, metric: PyTree) -> PyTree:
    h, ready = constraint.select(metric, point), fitted(constraint, point)
    return merge(about_center(constraint, lambda v: ready.project(v, h), point), point)
