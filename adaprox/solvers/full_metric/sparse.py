"""The nearest sparse matrix: its support by ADMM, its weights by conjugate gradients.

Meng and others, ALPS: Improved Optimization for Highly Sparse One-Shot Pruning for Large Language
Models, 2024.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adaprox.core.precision import divide
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.linear_algebra import cholesky, matmul, solve

Step = Callable[[jax.Array, jax.Array], jax.Array]  # a set's own, in a diagonal metric


def support_by_admm(
    problem: LayerProblem, step: Step, start: jax.Array, rhos: Any, repeats: int
) -> jax.Array:
    """A point of the set. Each `ρ` takes one factorisation, and serves `repeats` rounds."""
    scale = jnp.sqrt(problem.diagonal)  # to a unit diagonal, so that one `ρ` suits every kernel
    gram, target = problem.gram / scale / scale.mT, problem.target * scale
    pull, metric = matmul(gram, target), jnp.broadcast_to(problem.importance, target.shape)

    def at_level(carry: Any, rho: jax.Array) -> Any:
        factor = cholesky(gram + rho * jnp.eye(gram.shape[1], dtype=gram.dtype))

        def advance(_: Any, carry: Any) -> Any:
            inside, dual = carry
            free = solve(factor, pull + rho * inside - dual)
            inside = step(free + dual / rho, metric)
            return inside, dual + rho * (free - inside)

        return jax.lax.fori_loop(0, repeats, advance, carry), None

    (inside, _), _ = jax.lax.scan(
        at_level, (start * scale, jnp.zeros_like(target)), rhos.astype(gram.dtype)
    )
    return inside / scale


def refitted(problem: LayerProblem, w: jax.Array, is_free: jax.Array, rounds: Any) -> jax.Array:
    """Moves only the free weights. No round raises any column's cost."""

    def dot(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.sum(a * b, 1, keepdims=True)

    def advance(_: Any, carry: Any) -> Any:
        w, residual, direction, before = carry
        scaled = residual / problem.diagonal
        now = dot(residual, scaled)
        direction = scaled + divide(now, before) * direction
        curved = is_free * matmul(problem.gram, direction)
        length = divide(dot(residual, direction), dot(direction, curved))
        return w + length * direction, residual - length * curved, direction, now

    residual = is_free * matmul(problem.gram, problem.target - w)
    start = w, residual, jnp.zeros_like(w), jnp.zeros_like(w[:, :1])
    return jax.lax.fori_loop(0, rounds, advance, start)[0]
