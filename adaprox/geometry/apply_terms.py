"""The step of one penalty or set on the whole tree, with its mask and its centre."""

from typing import TypeVar

from adaprox.core.precision import PyTree
from adaprox.core.trained_leaves import merge
from adaprox.geometry.centers import about_center
from adaprox.geometry.terms import Constraint, Penalty

Set = TypeVar("Set", bound=Constraint)


def shrink(penalty: Penalty, point: PyTree, metric: PyTree) -> PyTree:
    h, strength = penalty.select(metric, point), penalty.spread(penalty.strength, point)
    return merge(about_center(penalty, lambda v: penalty.prox(v, h, strength), point), point)


def fitted(constraint: Set, point: PyTree) -> Set:
    """`constraint`, with its bounds laid out like the leaves of `point` that it selects."""
    return constraint.map_numbers(lambda bound: constraint.spread(bound, point))


def for_weights(constraint: Set, stored: PyTree) -> Set:
    """`constraint`, for the dtypes that its own leaves are stored in."""
    return constraint.for_leaves(constraint.select(stored, stored))


def confine(constraint: Constraint, point: PyTree, metric: PyTree) -> PyTree:
    h, ready = constraint.select(metric, point), fitted(constraint, point)
    return merge(about_center(constraint, lambda v: ready.project(v, h), point), point)
