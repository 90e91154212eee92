"""Penalties and a constraint together: which combinations are exact, and their minimiser."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from adaprox.core.precision import PyTree, real_dtype
from adaprox.core.trained_leaves import merge
from adaprox.geometry.apply_terms import confine, shrink
from adaprox.geometry.centers import centered_on, is_centered, offsets, share_center
from adaprox.geometry.penalties import L1, L2, Penalties, SquaredL2
from adaprox.geometry.terms import Constraint, Penalty, Term


def members(penalty: Penalties) -> tuple[Penalty, ...]:
    if isinstance(penalty, tuple):
        return tuple(term for part in penalty for term in members(part))
    if not isinstance(penalty, Penalty | None):
        raise TypeError(f"penalty must be a penalty such as adaprox.l1(1e-4), got {penalty!r}")
    return (penalty,) if penalty else ()


@dataclass(frozen=True, eq=False)
class Geometry:
    """At most a squared ℓ2 term, one other penalty and one set, with an exact joint step."""

    ridge: SquaredL2 | None = None
    penalty: Penalty | None = None
    constraint: Constraint | None = None
    lasso: L1 | None = None  # beside a penalty of ℓ2 norms, it makes the sparse group lasso

    def __post_init__(self) -> None:
        penalty, constraint = self.penalty, self.constraint
        if self.lasso and penalty and not share_center(self.lasso, penalty):
            raise ValueError(f"l1 with {penalty.name} needs the same center in both")
        if penalty and constraint and not constraint.has_joint_step(penalty):
            centered = is_centered(penalty) or is_centered(constraint)
            raise ValueError(
                f"{penalty.name} with {constraint.name} has no exact joint step "
                f"{'about these centers' if centered else 'here'}; "
                "see the table of pairs in docs/geometry.md"
            )

    @property
    def penalties(self) -> tuple[Penalty, ...]:
        return tuple(filter(None, (self.ridge, self.lasso, self.penalty)))

    @property
    def terms(self) -> list[Term]:
        return [*self.penalties, *filter(None, [self.constraint])]

    def including(
        self, penalty: Penalties = None, constraint: Constraint | None = None
    ) -> "Geometry":
        if not isinstance(constraint, Constraint | None):
            raise TypeError(
                f"constraint must be a set such as adaprox.box(0, 1), got {constraint!r}"
            )
        terms = [*self.terms, *members(penalty), *filter(None, [constraint])]
        has_l2 = any(isinstance(term, L2) for term in terms)
        slots: dict[str, Any] = {}
        for term in terms:
            slot = "lasso" if has_l2 and isinstance(term, L1) else _slot_of(term)
            if taken := slots.get(slot):
                raise ValueError(f"{taken.name} with {term.name} has no exact joint step here")
            slots[slot] = term
        return Geometry(**slots)

    def about(self, centers: list[PyTree]) -> "Geometry":
        """Each of the `terms` that has a centre, with this one instead. Shared ones stay shared."""
        moved: list[Any] = []
        for term in self.terms:
            first = next(i for i, other in enumerate(self.terms) if share_center(term, other))
            moved.append(centered_on(term, centers[first]) if is_centered(term) else term)
        constraint = moved.pop() if self.constraint else None
        return Geometry().including(tuple(moved), constraint)

    def value(self, params: PyTree) -> jax.Array:
        """The sum of the penalties at `params`."""
        total = jnp.zeros((), real_dtype(params))
        for term in self.penalties:
            total += term.value(offsets(term, params), term.spread(term.strength, params))
        return total

    def solve(self, point: PyTree, metric: PyTree) -> PyTree:
        """The minimiser in the diagonal metric with the entries `metric`."""
        metric = jax.tree.map(_for_each_weight, metric, point)
        if ridge := self.ridge:
            point = shrink(ridge, point, metric)
            with_ridge = jax.tree.map(
                jnp.add, ridge.select(metric, point), ridge.spread(ridge.strength, point)
            )
            metric = merge(with_ridge, metric)
        if self.lasso:
            point = shrink(self.lasso, point, metric)

        penalty, constraint = self.penalty, self.constraint
        joint = constraint.joint_step(penalty, point, metric) if penalty and constraint else None
        if joint is not None:
            return joint
        if penalty:
            point = shrink(penalty, point, metric)
        return confine(constraint, point, metric) if constraint else point


@jax.jit
def _for_each_weight(h: jax.Array, v: jax.Array) -> jax.Array:
    return h + jnp.zeros_like(jnp.real(v))


def _slot_of(term: Term) -> str:
    if isinstance(term, Constraint):
        return "constraint"
    return "ridge" if isinstance(term, SquaredL2) else "penalty"
