"""The nearest matrix on a grid: a greedy pass over the inputs, and then coordinate descent."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adaprox.core.precision import PyTree
from adaprox.solvers.full_metric.layer_problem import LayerProblem, cholesky, matmul

RUN = 32  # inputs that are rounded one by one, between products with the whole matrix
Rounding = Callable[[jax.Array, PyTree], jax.Array]  # one input's weights, given their grids


def rounded(problem: LayerProblem, nearest: Rounding, grids: PyTree, sweeps: Any) -> jax.Array:
    """The arrays of `grids` are shaped like the target. The inputs that weigh most go first."""

    def in_block(gram: jax.Array, target: jax.Array, grids: PyTree) -> jax.Array:
        order = jnp.argsort(-jnp.diagonal(gram))
        gram, (target, grids) = (
            gram[order][:, order],
            jax.tree.map(lambda x: x[order], (target, grids)),
        )
        # With `gram = U D Uᵀ`, this much of each earlier error is best made up for by an input.
        upper = cholesky(gram[::-1, ::-1])[::-1, ::-1]
        w = _sweep((upper / jnp.diagonal(upper)).T, target, target, nearest, grids)
        coupling = gram / jnp.diagonal(gram)[:, None]
        w = jax.lax.fori_loop(
            0, sweeps, lambda _, w: _sweep(coupling, target, w, nearest, grids), w
        )
        return w[jnp.argsort(order)]

    return jax.vmap(in_block)(problem.gram, problem.target, grids)


def _sweep(
    coupling: jax.Array, target: jax.Array, w: jax.Array, nearest: Rounding, grids: PyTree
) -> jax.Array:
    """Sets each row in turn to the levels nearest to `wᵢ + Σⱼ couplingᵢⱼ·(targetⱼ − wⱼ)`."""
    inputs = len(w)
    length = next(n for n in range(RUN, 0, -1) if inputs % n == 0)

    def in_run(run: jax.Array, carry: Any) -> Any:
        w, errors = carry
        start = run * length
        own, rows, aims, own_grids = jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(x, start, length), (coupling, w, target, grids)
        )
        within = jax.lax.dynamic_slice_in_dim(own, start, length, axis=1)

        def in_row(moves: jax.Array, each: Any) -> Any:
            i, row, point, weights, grid = each
            new = nearest(point - matmul(weights, moves), grid)
            return moves.at[i].set(new - row), new

        each = jnp.arange(length), rows, rows + matmul(own, errors), within, own_grids
        _, rows = jax.lax.scan(in_row, jnp.zeros_like(rows), each)
        put = jax.lax.dynamic_update_slice_in_dim
        return put(w, rows, start, 0), put(errors, aims - rows, start, 0)

    return jax.lax.fori_loop(0, inputs // length, in_run, (w, target - w))[0]
