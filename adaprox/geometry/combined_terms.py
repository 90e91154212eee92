"""All the terms of a step. Those that share leaves are solved jointly, and the others apart."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp

from adaprox.core.metric import Diagonal, Uniform
from adaprox.core.precision import PyTree, real_dtype
from adaprox.core.trained_leaves import merge, restricted
from adaprox.geometry.centers import AnyTerm, centered_on, is_centered, offsets, share_center
from adaprox.geometry.joint_step import JointStep
from adaprox.geometry.penalties import Penalties
from adaprox.geometry.terms import Constraint, Constraints, Penalty, Term


def penalties_in(penalty: Penalties) -> tuple[Penalty, ...]:
    return _members(penalty, Penalty, "penalty must be a penalty such as adaprox.l1(1e-4)")


def constraints_in(constraint: Constraints) -> tuple[Constraint, ...]:
    return _members(constraint, Constraint, "constraint must be a set such as adaprox.box(0, 1)")


def _members(given: Any, kind: Any, rule: str) -> tuple[Any, ...]:
    if isinstance(given, tuple):
        return tuple(term for part in given for term in _members(part, kind, rule))
    if not isinstance(given, kind | None):
        raise TypeError(f"{rule}, or a tuple of them, got {given!r}")
    return (given,) if given else ()


def selected_by(terms: Sequence[Term], tree: PyTree, like: PyTree) -> PyTree:
    """`tree`, with None for each leaf of the parameters `like` that no term applies to."""
    return functools.reduce(merge, (term.select(tree, like) for term in terms))


def leaves_under(terms: Sequence[Term], params: PyTree) -> PyTree:
    """A mask of the leaves that any of the terms applies to."""
    yes, no = jax.tree.map(lambda _: True, params), jax.tree.map(lambda _: False, params)
    return merge(selected_by(terms, yes, params), no)


@dataclass(frozen=True, eq=False)
class Geometry:
    penalties: tuple[Penalty, ...] = ()
    constraints: tuple[Constraint, ...] = ()

    def __post_init__(self) -> None:
        """Refuses at once a bad pair that is known to meet, and leaves the others to `solve`."""
        for term in self.terms:
            JointStep.of([each for each in self.terms if each.surely_meets(term)])

    @property
    def terms(self) -> list[Term]:
        return [*self.penalties, *self.constraints]

    def including(self, penalty: Penalties = None, constraint: Constraints = None) -> "Geometry":
        return Geometry(
            self.penalties + penalties_in(penalty), self.constraints + constraints_in(constraint)
        )

    def about(self, centers: list[PyTree]) -> "Geometry":
        """Each of the `terms` that has a centre, with this one instead. Shared ones stay shared."""

        def moved(term: AnyTerm) -> AnyTerm:
            first = next(i for i, other in enumerate(self.terms) if share_center(term, other))
            return centered_on(term, centers[first]) if is_centered(term) else term

        return Geometry(tuple(map(moved, self.penalties)), tuple(map(moved, self.constraints)))

    def value(self, params: PyTree) -> jax.Array:
        """The sum of the penalties at `params`."""
        total = jnp.zeros((), real_dtype(params))
        for term in self.penalties:
            value = term.value(offsets(term, params), term.spread(term.strength, params))
            total += jnp.asarray(value, total.dtype)
        return total

    def require_euclidean_steps(self, metric_is_euclidean: bool) -> None:
        for constraint in self.constraints:
            if constraint.needs_euclidean_metric and not metric_is_euclidean:
                raise ValueError(
                    f"{constraint.name} has an exact step in the Euclidean metric only: use "
                    'adaprox.proximal(optimizer, constraint=..., metric="euclidean"), or give prox '
                    "one number as its metric"
                )

    def solve(self, point: PyTree, metric: Diagonal) -> PyTree:
        """The minimiser in that metric."""
        self.require_euclidean_steps(isinstance(metric, Uniform))
        if len(self.terms) < 2:
            return JointStep.of(self.terms).solve(point, metric.entries)
        solution = point
        for step, part in self._parts(point):
            solution = merge(step.solve(part, restricted(metric.entries, part)), solution)
        return solution

    def _parts(self, point: PyTree) -> list[tuple[JointStep, PyTree]]:
        """Problems that do not touch each other, each with its leaves of `point`."""
        # A mask that is a function must see the whole tree.
        terms = [term.with_fixed_mask(point) for term in self.terms]
        leaves, structure = jax.tree.flatten(point)
        places = jax.tree.unflatten(structure, range(len(leaves)))
        reaches = [set(jax.tree.leaves(term.select(places, point))) for term in terms]
        coupled = [reach for reach, t in zip(reaches, terms, strict=True) if t.couples_leaves]
        parts: dict[tuple[bool, ...], set[int]] = defaultdict(set)  # by which terms apply
        for region in _regions(len(leaves), coupled):
            parts[tuple(bool(reach & region) for reach in reaches)] |= region

        def only(part: set[int]) -> PyTree:
            return jax.tree.map(lambda place, x: x if place in part else None, places, point)

        return [(JointStep.of([*compress(terms, key)]), only(part)) for key, part in parts.items()]


def _regions(leaves: int, coupled: list[set[int]]) -> list[set[int]]:
    """The finest division of the leaves that keeps each of the `coupled` sets together."""
    regions = [{place} for place in range(leaves)]
    for reach in filter(None, coupled):
        joined = set().union(*(region for region in regions if region & reach))
        regions = [region for region in regions if not region & reach] + [joined]
    return regions
