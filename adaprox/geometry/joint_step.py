"""Terms on the same weights: which combinations are exact, and their minimiser."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from adaprox.core.precision import PyTree
from adaprox.core.trained_leaves import merge
from adaprox.core.validation import is_single_number
from adaprox.geometry.apply_terms import confine, shrink
from adaprox.geometry.centers import is_centered, share_center
from adaprox.geometry.penalties import L1, L2, SquaredL2
from adaprox.geometry.sets.budgets.budget import Budget
from adaprox.geometry.sets.quantized import Quantized
from adaprox.geometry.terms import Constraint, Penalty, Term


@dataclass(frozen=True, eq=False)
class JointStep:
    """At most a squared ℓ2 term, one other penalty and one set, with an exact joint step."""

    ridge: SquaredL2 | None = None
    penalty: Penalty | None = None
    constraint: Constraint | None = None
    lasso: L1 | None = None  # beside a penalty of ℓ2 norms, it makes the sparse group lasso
    budget: Budget | None = None  # beside a quantiser, it makes sparse quantised weights

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "JointStep":
        slots: dict[str, Any] = {}
        for term in terms:
            slot = _slot_of(term, terms)
            if taken := slots.get(slot):
                raise _no_joint_step(taken, term)
            slots[slot] = term
        return cls(**slots)

    def __post_init__(self) -> None:
        ridge, penalty, constraint = self.ridge, self.penalty, self.constraint
        if self.lasso and penalty and not share_center(self.lasso, penalty):
            raise ValueError(f"l1 with {penalty.name} needs the same center in both")
        if penalty and constraint and not constraint.has_joint_step(penalty):
            raise _no_joint_step(penalty, constraint)
        if ridge and constraint and constraint.needs_euclidean_metric:
            is_even = is_single_number(ridge.strength) and ridge.mask in (None, constraint.mask)
            if not is_even:
                raise _no_joint_step(ridge, constraint)
        if self.budget and constraint and is_centered(self.budget):
            raise _no_joint_step(self.budget, constraint)
        if self.budget and isinstance(constraint, Quantized):
            constraint.require_zeros(self.budget)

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
        if self.budget and isinstance(constraint, Quantized):
            return constraint.step_within(self.budget, point, metric)
        return confine(constraint, point, metric) if constraint else point


@jax.jit
def _for_each_weight(h: jax.Array, v: jax.Array) -> jax.Array:
    return h + jnp.zeros_like(jnp.real(v))


def _slot_of(term: Term, terms: Sequence[Term]) -> str:
    def stands_beside(kind: type) -> bool:
        return any(isinstance(other, kind) for other in terms)

    if isinstance(term, Constraint):
        return "budget" if isinstance(term, Budget) and stands_beside(Quantized) else "constraint"
    if isinstance(term, L1) and stands_beside(L2):
        return "lasso"
    return "ridge" if isinstance(term, SquaredL2) else "penalty"


def _no_joint_step(first: Term, second: Term) -> ValueError:
    where = "about these centers" if is_centered(first) or is_centered(second) else "here"
    return ValueError(
        f"{first.name} with {second.name} has no exact joint step {where}; keep them on different "
        "leaves with mask=, or see the table of pairs in docs/geometry.md"
    )
