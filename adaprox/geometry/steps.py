"""The step of one penalty or set on the whole tree, and of the pairs that must be solved as one."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from adaprox.core.leaves import merge
from adaprox.core.precision import PyTree, divide, squared_modulus
from adaprox.geometry.budgets import Budget
from adaprox.geometry.centers import about_center, center_of, offsets
from adaprox.geometry.constraints import L2Ball, Simplex
from adaprox.geometry.penalties import L1, L2
from adaprox.geometry.terms import Constraint, Penalty

Set = TypeVar("Set", bound=Constraint)


def shrink(penalty: Penalty, point: PyTree, metric: PyTree) -> PyTree:
    h, strength = penalty.select(metric, point), penalty.spread(penalty.strength, point)
    return merge(about_center(penalty, lambda v: penalty.prox(v, h, strength), point), point)


def fitted(constraint: Set, point: PyTree) -> Set:
    """`constraint`, with its bounds laid out like the leaves of `point` that it selects."""
    return constraint.map_numbers(lambda bound: constraint.spread(bound, point))


def confine(constraint: Constraint, point: PyTree, metric: PyTree) -> PyTree:
    h, ready = constraint.select(metric, point), fitted(constraint, point)
    return merge(about_center(constraint, lambda v: ready.project(v, h), point), point)


def l1_on_simplex(penalty: L1, simplex: Simplex, point: PyTree, metric: PyTree) -> PyTree:
    """On the simplex `|x| = x`, so the penalty is linear there."""
    zeros = jax.tree.map(jnp.zeros_like, metric)
    slope = jax.tree.map(jnp.add, zeros, merge(penalty.spread(penalty.strength, point), zeros))
    h, slope, ready = *(simplex.select(x, point) for x in (metric, slope)), fitted(simplex, point)
    tilted = about_center(simplex, lambda v: ready.project_tilted(v, h, slope), point)
    return merge(tilted, shrink(penalty, point, metric))


def l2_in_ball(penalty: L2, ball: L2Ball, point: PyTree, metric: PyTree) -> PyTree:
    """Each step alone is `h·v/(h + μ)`. Together, the larger `μ` wins."""
    h, ready = ball.select(metric, point), fitted(ball, point)

    def step(v: PyTree) -> PyTree:
        shrunk = penalty.prox(v, h, penalty.spread(penalty.strength, point))
        return jax.tree.map(
            lambda a, b: jnp.where(abs(a) < abs(b), a, b), shrunk, ready.project(v, h)
        )

    return merge(about_center(ball, step, point), point)


def within_budget(penalty: Penalty, budget: Budget, point: PyTree, metric: PyTree) -> PyTree:
    """Keeps the weights whose step under a separable penalty saves the most on being dropped."""

    def costs(x: PyTree) -> PyTree:
        """Twice the objective, weight by weight."""
        zeros = jax.tree.map(jnp.zeros_like, metric)
        strength = jax.tree.map(
            jnp.add, penalty.spread(penalty.strength, point), penalty.select(zeros, point)
        )
        # The value is linear in the strengths, so its gradient in them is ψ of each weight.
        psi = jax.grad(lambda s: penalty.value(offsets(penalty, x), s))(strength)
        paid = merge(jax.tree.map(jnp.multiply, strength, psi), zeros)
        return jax.tree.map(
            lambda x, v, h, p: h * squared_modulus(x - v) + 2 * p, x, point, metric, paid
        )

    def as_metric(x: jax.Array, c: jax.Array, kept: jax.Array, dropped: jax.Array) -> jax.Array:
        return divide(jnp.maximum(dropped - kept, 0), squared_modulus(x - c))

    shrunk = shrink(penalty, point, metric)
    emptied = merge(center_of(budget, point), point)
    ranking = jax.tree.map(as_metric, shrunk, emptied, costs(shrunk), costs(emptied))
    return confine(budget, shrunk, ranking)
