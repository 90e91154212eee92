"""Solves a proposal: in closed form where its metric allows, and by iteration elsewhere."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.core.handoff import Proposal
from adaprox.core.leaves import on_trained_leaves
from adaprox.core.metric import Diagonal, Metric
from adaprox.core.precision import PyTree, real_dtype, widen
from adaprox.core.validation import require_positive
from adaprox.geometry.budgets import Budget
from adaprox.geometry.centers import is_centered
from adaprox.geometry.joint import Geometry
from adaprox.metrics.matrix.spectral import Spectral
from adaprox.solvers.admm import Iterate, admm


def is_isotropic(geometry: Geometry) -> bool:
    return all(term.is_isotropic and not is_centered(term) for term in geometry.terms)


def solve_exactly(point: PyTree, metric: Metric | None, geometry: Geometry) -> PyTree:
    if metric is None or not geometry.terms:
        return point
    if isinstance(metric, Diagonal):
        return geometry.solve(point, metric.entries)
    if isinstance(metric, Spectral) and is_isotropic(geometry):
        aim = metric.basis.analyse(point)
        # The leak is 0. It gives the derivative its part from tied eigenvalues.
        leak = metric.leak(optax.tree.sub(geometry.solve(aim, metric.eigenvalues), aim))
        coordinates = geometry.solve(optax.tree.sub(aim, leak), metric.eigenvalues)
        solution = metric.basis.synthesise(coordinates, point)
        # Rotating back can leave the ball by a rounding error.
        return _euclidean_step(Geometry(constraint=geometry.constraint), solution, 1)
    refuse_budget(geometry, "a metric that mixes the weights")
    names = " and ".join(term.name for term in geometry.terms)
    raise ValueError(
        f"{names} has no closed form in this metric: "
        "put adaprox.solve_iteratively() before adaprox.to_updates()"
    )


def refuse_budget(geometry: Geometry, who: str) -> None:
    if isinstance(geometry.constraint, Budget):
        raise ValueError(f"{geometry.constraint.name} is not a convex set, as {who} needs")


def _euclidean_step(geometry: Geometry, point: PyTree, stiffness: ArrayLike) -> PyTree:
    return geometry.solve(point, Diagonal.uniform(stiffness, point).entries)


class InnerSolverState(NamedTuple):
    residual: jax.Array  # of the last step: it converged if this is within the tolerance
    iterations: jax.Array
    stiffness: jax.Array
    multiplier: PyTree


def solve_iteratively(
    *, tolerance: ArrayLike | None = None, max_iterations: ArrayLike = 1000
) -> optax.GradientTransformationExtraArgs:
    """Solve the step by ADMM, for a metric in which its penalty or set has no closed form.

    It goes after `project`, and starts from the last step's answer. Converged or not, its
    answer is feasible and has exact zeros. `optax.tree.get(state, "residual")` reads the last
    step's relative residual, and `"iterations"` its cost.

    Args:
        tolerance: the residual to stop at. By default, 1e-5 in float32 and 1e-10 in float64.
        max_iterations: the most iterations in one step.
    """
    require_positive(max_iterations=max_iterations, tolerance=1 if tolerance is None else tolerance)

    def init(params: PyTree) -> InnerSolverState:
        dtype = real_dtype(params)
        return InnerSolverState(
            residual=jnp.zeros((), dtype),
            iterations=jnp.zeros((), jnp.int32),
            stiffness=jnp.ones((), dtype),
            multiplier=optax.tree.zeros_like(widen(params)),
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[Any, InnerSolverState]:
        proposal: Proposal[Geometry] = Proposal.received(updates, "solve_iteratively")
        if proposal.metric is None:
            raise TypeError("solve_iteratively stands twice in the chain")
        refuse_budget(proposal.geometry, "solve_iteratively")
        default = 1e-10 if real_dtype(params) == jnp.float64 else 1e-5
        end = admm(
            proposal.point,
            proposal.metric,
            lambda point, stiffness: _euclidean_step(proposal.geometry, point, stiffness),
            Iterate(widen(params), state.multiplier, state.stiffness, state.residual, jnp.int32(0)),
            tolerance=default if tolerance is None else tolerance,
            max_iterations=max_iterations,
        )
        state = InnerSolverState(end.residual, end.iterations, end.stiffness, end.multiplier)
        step = optax.tree.sub(end.solution, widen(params))
        return replace(proposal, point=end.solution, step=step, metric=None), state

    return on_trained_leaves(init, update)
