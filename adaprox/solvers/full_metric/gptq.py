"""The nearest matrix in a format: GPTQ with activation ordering, and then coordinate descent.

Frantar and others, GPTQ: Accurate Post-Training Quantization for Generative Pre-trained
Transformers, 2023. Matrices here are those of one block: `gram` is (inputs, inputs), and the
others are (inputs, outputs). Weights that are not `is_free` stay 0.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adaprox.core.precision import PyTree, divide
from adaprox.formats.format import Format, Scales
from adaprox.solvers.full_metric.linear_algebra import lower_factor, matmul

RUN = 32  # inputs that are rounded one by one, between products with the whole matrix


class InGroups(NamedTuple):
    """Each array has the groups along its first axis."""

    weights: jax.Array
    scales: Scales


def gptq(
    format: Format, size: int, stretch: Any, gram: jax.Array, target: jax.Array, is_free: jax.Array
) -> InGroups:
    """The groups that weigh most go first, and within each the inputs that do.

    A group's scales are fitted at its turn, to its weights as the earlier errors have moved them,
    times `stretch`. Scales that were fitted beforehand would no longer suit those weights.
    """
    turns = jnp.argsort(-jnp.diagonal(gram).reshape(-1, size).sum(1))
    order = (turns[:, None] * size + jnp.arange(size)).ravel()
    lower, target, is_free = lower_factor(gram, order), target[order], is_free[order]

    def in_group(errors: jax.Array, start: jax.Array) -> tuple[jax.Array, InGroups]:
        own, aim, free = _rows((lower, target, is_free), start, size)
        within = jax.lax.dynamic_slice_in_dim(own, start, size, axis=1)
        point = aim + jax.scipy.linalg.solve_triangular(within, matmul(own, errors), lower=True)
        found = _one_group(format, stretch, matmul(within.T, within), point, free)
        return jax.lax.dynamic_update_slice_in_dim(errors, aim - found.weights, start, 0), found

    _, found = jax.lax.scan(in_group, jnp.zeros_like(target), jnp.arange(0, len(gram), size))
    return jax.tree.map(lambda x: x[jnp.argsort(turns)], found)


def _one_group(
    format: Format, stretch: Any, gram: jax.Array, target: jax.Array, is_free: jax.Array
) -> InGroups:
    order = jnp.argsort(-jnp.diagonal(gram))
    lower, back = lower_factor(gram, order), jnp.argsort(order)
    roots = jnp.diagonal(lower)[:, None]
    pivots = roots[back] ** 2 * is_free  # what an error costs once the later inputs make up for it
    scales = format.fit(stretch * target * is_free, jnp.where(pivots.any(0)[None], pivots, 1))
    target, levels = jax.tree.map(lambda x: x[order], (target, _levels(format, scales, is_free)))
    return InGroups(_sweep(format, lower / roots, target, target, levels)[back], scales)


def refined(
    format: Format, gram: jax.Array, target: jax.Array, is_free: jax.Array, found: InGroups
) -> InGroups:
    """A sweep of coordinate descent over the weights, and one of least squares over the scales."""
    shape, size = found.weights.shape, found.weights.shape[1]
    in_groups = jax.vmap(functools.partial(_levels, format))(found.scales, is_free.reshape(shape))
    w, levels = jax.tree.map(lambda x: x.reshape(target.shape), (found.weights, in_groups))
    w = _sweep(format, gram / jnp.diagonal(gram)[:, None], target, w, levels)

    def in_group(errors: jax.Array, each: Any) -> tuple[jax.Array, InGroups]:
        start, scales = each
        own, rows, aim, free = _rows((gram, w, target, is_free), start, size)
        within = jax.lax.dynamic_slice_in_dim(own, start, size, axis=1)
        pull, mass = (
            jnp.sum(rows * x, 0)[None] for x in (matmul(own, errors), matmul(within, rows))
        )
        new = format.rescaled(scales, 1 + jnp.clip(divide(pull, mass), -0.5, 1))
        codes = format.round(rows, format.expand(scales))
        rows = jnp.where(free, format.decode(codes, format.expand(new)), 0).astype(rows.dtype)
        return jax.lax.dynamic_update_slice_in_dim(errors, aim - rows, start, 0), InGroups(
            rows, new
        )

    return jax.lax.scan(in_group, target - w, (jnp.arange(0, len(w), size), found.scales))[1]


def _levels(format: Format, scales: Scales, is_free: jax.Array) -> tuple[Scales, jax.Array]:
    """All that rounding needs, for each of a group's weights."""
    return jax.tree.map(
        lambda x: jnp.broadcast_to(x, is_free.shape), format.expand(scales)
    ), is_free


def _rows(arrays: PyTree, start: jax.Array, length: int) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, length), arrays)


def _sweep(
    format: Format, coupling: jax.Array, target: jax.Array, w: jax.Array, levels: PyTree
) -> jax.Array:
    """Sets each row in turn to the levels nearest to `wᵢ + Σⱼ couplingᵢⱼ·(targetⱼ − wⱼ)`."""
    inputs = len(w)
    length = next(n for n in range(RUN, 0, -1) if inputs % n == 0)

    def in_run(run: jax.Array, carry: Any) -> Any:
        w, errors = carry
        start = run * length
        own, rows, aims, own_levels = _rows((coupling, w, target, levels), start, length)
        within = jax.lax.dynamic_slice_in_dim(own, start, length, axis=1)

        def in_row(moves: jax.Array, each: Any) -> Any:
            i, row, point, weights, (scales, is_free) = each
            new = jnp.where(is_free, format.nearest(point - matmul(weights, moves), scales), 0)
            return moves.at[i].set(new - row), new

        each = jnp.arange(length), rows, rows + matmul(own, errors), within, own_levels
        _, rows = jax.lax.scan(in_row, jnp.zeros_like(rows), each)
        put = jax.lax.dynamic_update_slice_in_dim
        return put(w, rows, start, 0), put(errors, aims - rows, start, 0)

    return jax.lax.fori_loop(0, inputs // length, in_run, (w, target - w))[0]
