"""`argmin ½‖x − v‖²_H + g(x)` for any metric, given the Euclidean proximal step of `g`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from optax.tree import add, sub

from adaprox.core.metric import Metric
from adaprox.core.precision import PyTree, divide, inner, scale
from adaprox.solvers.whole_tree import max_norm

# Changing the stiffness too often, or for ever, can stop ADMM from converging.
REBALANCE_EVERY = 8
STIFFNESS_RANGE = (1e-5, 1e3)
OVER_RELAXATION = 1.6


class Iterate(NamedTuple):
    solution: PyTree  # an output of the proximal step, so feasible, and with exact zeros
    multiplier: PyTree
    stiffness: jax.Array  # ADMM's ρ, as a multiple of the metric's size along v
    residual: jax.Array
    iterations: jax.Array


def admm(
    point: PyTree,
    metric: Metric,
    prox: Callable[[PyTree, jax.Array], PyTree],
    start: Iterate,
    *,
    tolerance: ArrayLike,
    max_iterations: ArrayLike,
) -> Iterate:
    """Iterate from `start` until both relative residuals are within `tolerance`.

    `prox(y, ρ)` is `argmin (ρ/2)‖x − y‖² + g(x)`.
    """
    size, force = _norm(point), _norm(metric.apply(point))
    unit = jnp.where(force > 0, divide(force, size), 1)

    def advance(old: Iterate) -> Iterate:
        rho = old.stiffness * unit
        slack = scale(1 / rho, old.multiplier)
        pull = scale(rho, sub(sub(old.solution, slack), point))
        smooth = add(point, metric.shift(rho).solve(pull))
        relaxed = add(old.solution, scale(OVER_RELAXATION, sub(smooth, old.solution)))
        solution = prox(add(relaxed, slack), rho)
        multiplier = add(old.multiplier, scale(rho, sub(relaxed, solution)))

        reach = jnp.maximum(size, _norm(solution))
        primal = divide(_norm(sub(smooth, solution)), reach)
        dual = divide(old.stiffness * _norm(sub(solution, old.solution)), reach)
        iterations = old.iterations + 1
        balance = jnp.clip(jnp.sqrt(divide(primal, dual, by_zero=jnp.inf)), 0.2, 5)
        due = (iterations % REBALANCE_EVERY == 0) & (abs(jnp.log(balance)) > 0.5)
        stiffness = jnp.clip(old.stiffness * jnp.where(due, balance, 1), *STIFFNESS_RANGE)
        return Iterate(solution, multiplier, stiffness, jnp.maximum(primal, dual), iterations)

    def unfinished(iterate: Iterate) -> jax.Array:
        unsettled = (iterate.residual > tolerance) & (iterate.iterations < max_iterations)
        return (iterate.iterations == 0) | unsettled

    return jax.lax.while_loop(unfinished, advance, start)


def _norm(tree: PyTree) -> jax.Array:
    unit = max_norm(tree)  # a huge metric's squares would overflow
    relative = scale(divide(1, unit), tree)
    return unit * jnp.sqrt(inner(relative, relative))
