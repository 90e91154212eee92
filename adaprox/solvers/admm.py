"""`argmin ½‖x − v‖²_H + g(x)` for any metric, given the Euclidean proximal step of `g`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from optax.tree import add, sub

from adaprox.core.metric import Metric
from adaprox.core.precision import PyTree, divide, inner, scale
from adaprox.core.tree_norms import max_norm

# Changing ρ too often, or for ever, can stop ADMM from converging.
REBALANCE_EVERY = 8
RHO_RATIO_RANGE = (1e-5, 1e3)
OVER_RELAXATION = 1.6


class AdmmIterate(NamedTuple):
    solution: PyTree  # an output of the proximal step, so feasible, and with exact zeros
    multiplier: PyTree
    rho_ratio: jax.Array  # ADMM's ρ, as a multiple of the metric's size along v
    residual: jax.Array
    iterations: jax.Array


def admm(
    point: PyTree,
    metric: Metric,
    prox: Callable[[PyTree, jax.Array], PyTree],
    start: AdmmIterate,
    *,
    tolerance: ArrayLike,
    max_iterations: ArrayLike,
) -> AdmmIterate:
    """Iterate from `start` until both relative residuals are within `tolerance`.

    `prox(y, ρ)` is `argmin (ρ/2)‖x − y‖² + g(x)`.
    """
    size, force = _norm(point), _norm(metric.apply(point))
    unit = jnp.where(force > 0, divide(force, size), 1)

    def advance(old: AdmmIterate) -> AdmmIterate:
        rho = old.rho_ratio * unit
        slack = scale(1 / rho, old.multiplier)
        pull = scale(rho, sub(sub(old.solution, slack), point))
        smooth = add(point, metric.shift(rho).solve(pull))
        relaxed = add(old.solution, scale(OVER_RELAXATION, sub(smooth, old.solution)))
        solution = prox(add(relaxed, slack), rho)
        multiplier = add(old.multiplier, scale(rho, sub(relaxed, solution)))

        reach = jnp.maximum(size, _norm(solution))
        primal = divide(_norm(sub(smooth, solution)), reach)
        dual = divide(old.rho_ratio * _norm(sub(solution, old.solution)), reach)
        iterations = old.iterations + 1
        balance = jnp.clip(jnp.sqrt(divide(primal, dual, by_zero=jnp.inf)), 0.2, 5)
        due = (iterations % REBALANCE_EVERY == 0) & (abs(jnp.log(balance)) > 0.5)
        rho_ratio = jnp.clip(old.rho_ratio * jnp.where(due, balance, 1), *RHO_RATIO_RANGE)
        return AdmmIterate(solution, multiplier, rho_ratio, jnp.maximum(primal, dual), iterations)

    def unfinished(iterate: AdmmIterate) -> jax.Array:
        unsettled = (iterate.residual > tolerance) & (iterate.iterations < max_iterations)
        return (iterate.iterations == 0) | unsettled

    return jax.lax.while_loop(unfinished, advance, start)


def _norm(tree: PyTree) -> jax.Array:
    unit = max_norm(tree)  # a huge metric's squares would overflow
    relative = scale(divide(1, unit), tree)
    return unit * jnp.sqrt(inner(relative, relative))
