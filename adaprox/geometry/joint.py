"""Penalties and a constraint together: which combinations are exact, and their minimiser."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from adaprox.core.precision import PyTree, divide, real_dtype
from adaprox.geometry.constraints import Ball, L2Ball, Simplex
from adaprox.geometry.penalties import L1, L2, Penalties, SquaredL2
from adaprox.geometry.terms import Constraint, Penalty, Term

Set = TypeVar("Set", bound=Constraint)


def members(penalty: Penalties) -> tuple[Penalty, ...]:
    terms = () if penalty is None else penalty if isinstance(penalty, tuple) else (penalty,)
    if not all(isinstance(term, Penalty) for term in terms):
        raise TypeError(f"penalty must be a penalty such as adaprox.l1(1e-4), got {penalty!r}")
    return terms


@dataclass(frozen=True, eq=False)
class Geometry:
    """At most a squared ℓ2 term, one other penalty and one set, with an exact joint step."""

    ridge: SquaredL2 | None = None
    penalty: Penalty | None = None
    constraint: Constraint | None = None

    def __post_init__(self) -> None:
        penalty, constraint = self.penalty, self.constraint
        if penalty and constraint and not _solved_jointly(penalty, constraint):
            raise ValueError(
                f"{penalty.name} with {constraint.name} has no exact joint step here; "
                "see the table of pairs in docs/geometry.md"
            )

    @property
    def terms(self) -> list[Term]:
        return [term for term in (self.ridge, self.penalty, self.constraint) if term]

    def including(
        self, penalty: Penalties = None, constraint: Constraint | None = None
    ) -> "Geometry":
        if not isinstance(constraint, Constraint | None):
            raise TypeError(
                f"constraint must be a set such as adaprox.box(0, 1), got {constraint!r}"
            )
        slots: dict[str, Any] = {}
        for term in (*members(penalty), *([constraint] if constraint else [])):
            slot = _slot_of(term)
            if taken := slots.get(slot) or getattr(self, slot):
                raise ValueError(f"{taken.name} with {term.name} has no exact joint step here")
            slots[slot] = term
        return replace(self, **slots)

    def value(self, params: PyTree) -> jax.Array:
        """The sum of the penalties at `params`."""
        total = jnp.zeros((), real_dtype(params))
        for term in filter(None, (self.ridge, self.penalty)):
            total += term.value(term.select(params, params), term.spread(term.strength, params))
        return total

    def solve(self, point: PyTree, metric: PyTree) -> PyTree:
        """The minimiser in the diagonal metric with the entries `metric`."""
        if any(map(jnp.iscomplexobj, jax.tree.leaves(point))):
            return self._solve_complex(point, metric)
        metric = jax.tree.map(lambda v, h: h + jnp.zeros_like(v), point, metric)
        if ridge := self.ridge:
            point = _shrink(ridge, point, metric)
            stiffer = jax.tree.map(
                jnp.add, ridge.select(metric, point), ridge.spread(ridge.strength, point)
            )
            metric = _merge(stiffer, metric)

        match self.penalty, self.constraint:
            case L1() as penalty, Simplex() as simplex:
                return _l1_on_simplex(penalty, simplex, point, metric)
            case L2() as penalty, L2Ball() as ball:
                return _l2_in_ball(penalty, ball, point, metric)
        if self.penalty:
            point = _shrink(self.penalty, point, metric)
        return _project(self.constraint, point, metric) if self.constraint else point

    def _solve_complex(self, point: PyTree, metric: PyTree) -> PyTree:
        for term in self.terms:
            selected = jax.tree.leaves(term.select(point, point))
            if not term.acts_on_modulus and any(map(jnp.iscomplexobj, selected)):
                raise TypeError(f"{term.name} has no meaning for complex weights; use mask=")
        moduli = jax.tree.map(lambda v: abs(v) if jnp.iscomplexobj(v) else v, point)

        def with_phase(v: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
            return v * divide(after, before).astype(v.dtype) if jnp.iscomplexobj(v) else after

        return jax.tree.map(with_phase, point, moduli, self.solve(moduli, metric))


def _slot_of(term: Term) -> str:
    if isinstance(term, Constraint):
        return "constraint"
    return "ridge" if isinstance(term, SquaredL2) else "penalty"


def _solved_jointly(penalty: Penalty, constraint: Constraint) -> bool:
    if isinstance(penalty, L2) and isinstance(constraint, L2Ball):
        return penalty.axis == constraint.axis and penalty.mask == constraint.mask
    if isinstance(penalty, L1) and isinstance(constraint, Ball | Simplex):
        return True
    return penalty.separable and constraint.separable


def _merge(selected: PyTree, whole: PyTree) -> PyTree:
    """`whole`, with the leaves that `selected` has put in their place."""
    return jax.tree.map(
        lambda new, old: old if new is None else new, selected, whole, is_leaf=lambda x: x is None
    )


def _shrink(penalty: Penalty, point: PyTree, metric: PyTree) -> PyTree:
    strength = penalty.spread(penalty.strength, point)
    moved = penalty.prox(penalty.select(point, point), penalty.select(metric, point), strength)
    return _merge(moved, point)


def fitted(constraint: Set, point: PyTree) -> Set:
    """`constraint`, with its bounds laid out like the leaves of `point` that it selects."""
    return constraint.map_numbers(lambda bound: constraint.spread(bound, point))


def _project(constraint: Constraint, point: PyTree, metric: PyTree) -> PyTree:
    selected = constraint.select(point, point), constraint.select(metric, point)
    return _merge(fitted(constraint, point).project(*selected), point)


def _l1_on_simplex(penalty: L1, simplex: Simplex, point: PyTree, metric: PyTree) -> PyTree:
    """On the simplex `|x| = x`, so the penalty is linear there."""
    zeros = jax.tree.map(jnp.zeros_like, point)
    slope = jax.tree.map(jnp.add, zeros, _merge(penalty.spread(penalty.strength, point), zeros))
    selected = (simplex.select(tree, point) for tree in (point, metric, slope))
    return _merge(fitted(simplex, point).project_tilted(*selected), _shrink(penalty, point, metric))


def _l2_in_ball(penalty: L2, ball: L2Ball, point: PyTree, metric: PyTree) -> PyTree:
    """Each step alone is `h·v/(h + μ)`. Together, the larger `μ` wins."""
    shrunk, projected = _shrink(penalty, point, metric), _project(ball, point, metric)
    return jax.tree.map(lambda a, b: jnp.where(abs(a) < abs(b), a, b), shrunk, projected)
