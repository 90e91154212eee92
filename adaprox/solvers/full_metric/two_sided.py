"""Rounding in a Kronecker metric `A ⊗ B`, where outputs make up for each other's errors too.

It is the form of full-matrix AdaGrad's `Σ ggᵀ`, and that of Tseng and others, Model-Preserving
Adaptive Rounding (YAQA), 2025. Here `B` is block-diagonal, and the outputs take only a few turns.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adaprox.core.sharding import split_along
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.linear_algebra import lower_factor, matmul

TURNS = 4  # eight gained nothing on validation text


def in_turns(solve: Callable[[LayerProblem], Any], problem: LayerProblem) -> Any:
    """`solve` treats columns apart, and its result's first array is the weights.

    In each block, the outputs that weigh most go first. The later ones' targets then move by what
    GPTQ would do along the inputs.
    """
    assert problem.output_gram is not None
    (blocks, size, _), inputs = problem.output_gram.shape, problem.target.shape[1]
    order = jnp.argsort(-jnp.diagonal(problem.output_gram, axis1=1, axis2=2))
    lower, width = jax.vmap(lower_factor)(problem.output_gram, order), size // TURNS
    places = order + size * jnp.arange(blocks)[:, None]
    target = problem.target[0].T[places]  # (blocks, size, inputs)

    def turn(errors: jax.Array, start: jax.Array) -> tuple[jax.Array, Any]:
        own, aim = (jax.lax.dynamic_slice_in_dim(x, start, width, 1) for x in (lower, target))
        within = jax.lax.dynamic_slice_in_dim(own, start, width, 2)
        point = aim + matmul(jax.scipy.linalg.solve_triangular(within, own, lower=True), errors)
        columns = split_along(2, point.reshape(1, -1, inputs).mT)
        found = solve(LayerProblem(problem.gram, columns, jnp.ones_like(columns[:, :1])))
        weights = jax.tree.leaves(found)[0].mT.reshape(aim.shape)
        return jax.lax.dynamic_update_slice_in_dim(errors, aim - weights, start, 1), found

    _, found = jax.lax.scan(turn, jnp.zeros_like(target), jnp.arange(0, size, width))
    back = jnp.argsort(places.reshape(blocks, TURNS, width).swapaxes(0, 1).ravel())
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, 2).reshape(*x.shape[1:3], -1)[..., back], found
    )
