"""Shrinks a Gram matrix towards its own diagonal, by an amount that held-out rows choose.

A full matrix learns its calibration data, and then does worse than a diagonal one elsewhere. The
form is that of Ledoit and Wolf (A Well-Conditioned Estimator for Large-Dimensional Covariance
Matrices, 2004). Each amount is fitted to one half of the rows, and scored on the other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adaprox.solvers.full_metric.linear_algebra import cholesky, matmul, solve

AMOUNTS = 1.0, 0.8, 0.55, 0.33, 0.18, 0.09, 0.03, 0.01  # the first wins a tie
PROBES = 32  # random vectors that stand for a trace, and for all of a matrix's columns
FEW_ROWS = 10  # with so many, the diagonal is drawn halfway to its median
LEAST_OF_OUTPUTS = 0.25
FLOOR_OF_OUTPUTS = 0.01  # of the mean, so that an output with no gradient yet takes on few errors


class Moments(NamedTuple):
    """Sums over a matrix's input rows `x`, with their weights `r`, for each half of the rows."""

    gram: jax.Array  # (2, inputs, inputs): Σ r·xᵀx
    drift: jax.Array | None  # (2, inputs, outputs): Σ r·xᵀd, if the outputs are to change by `d`
    weight: jax.Array  # Σ r
    squared_weight: jax.Array  # Σ r²


def shrunk(moments: Moments, ridge: float) -> tuple[jax.Array, jax.Array | None]:
    """The metric, and the ridge regression of the drift. With no rows, it is Euclidean.

    `ridge` multiplies the odds of the amounts that are chosen.
    """
    diagonal = _steady_diagonal(moments)
    scale = jax.lax.rsqrt(diagonal)[:, None]
    chosen = _best_amounts(moments, scale)
    of_metric, of_drift = ridge * chosen / (ridge * chosen + 1 - chosen)
    gram = moments.gram[0] + moments.gram[1]
    metric = _blend(gram, scale, of_metric) / scale / scale.T
    if moments.drift is None:
        return metric, None
    factor = cholesky(_blend(gram, scale, of_drift))
    return metric, (1 - of_drift) * scale * solve(factor, scale * moments.drift.sum(0))


@jax.jit
def shrunk_outputs(blocks: jax.Array, rows: float) -> jax.Array:
    """The gradients' Gram matrix, from so many rows. None are held out, as that would double it."""
    size, own = blocks.shape[1], jnp.diagonal(blocks, axis1=1, axis2=2)
    unit, amount = own.mean(), 1 - (1 - LEAST_OF_OUTPUTS) * rows / (rows + size)
    diagonal = amount * own / unit + FLOOR_OF_OUTPUTS
    return (1 - amount) * blocks / unit + jax.vmap(jnp.diag)(diagonal)


def _steady_diagonal(moments: Moments) -> jax.Array:
    """A geometric mean with the median, so that one input's units do not bear on the others."""
    own = jnp.diagonal(moments.gram, axis1=1, axis2=2).sum(0)
    typical = jnp.nan_to_num(jnp.nanmedian(jnp.where(own > 0, own, jnp.nan)), nan=1)
    rows = jnp.nan_to_num(moments.weight**2 / moments.squared_weight)
    doubt = 1 / (1 + (rows / FEW_ROWS) ** 2)
    return jnp.where(own > 0, own ** (1 - doubt) * typical**doubt, typical / jnp.maximum(rows, 1))


def _blend(gram: jax.Array, scale: jax.Array, amount: jax.Array) -> jax.Array:
    """Of its correlations and the identity. In this order, no copy of either is ever held."""
    shares = (1 - amount) * scale * gram * scale.T
    return shares.at[jnp.diag_indices(len(gram))].add(amount)


def _best_amounts(moments: Moments, scale: jax.Array) -> jax.Array:
    """For the metric, and for the drift."""
    halves, drifts, scale = moments.gram, moments.drift, 2**0.5 * scale  # as each has half the rows

    def probes(length: int) -> jax.Array:
        return jax.random.normal(jax.random.key(0), (length, PROBES), halves.dtype)

    def held_out(x: jax.Array) -> jax.Array:
        return scale * matmul(halves, scale * x)[1]

    noise = probes(len(scale))
    sketches = None if drifts is None else scale * matmul(drifts, probes(drifts.shape[2]))

    def costs(amount: jax.Array) -> jax.Array:
        # A step in a metric leaves errors that are spread as its inverse, in a fixed volume.
        factor = cholesky(_blend(halves[0], scale, amount))
        errors = jax.scipy.linalg.solve_triangular(factor, noise, trans="T", lower=True)
        volume = jnp.exp(2 * jnp.log(jnp.diagonal(factor)).mean())
        of_metric = jnp.sum(errors * held_out(errors)) * volume
        if sketches is None:
            return jnp.array([of_metric, 0])
        change = (1 - amount) * solve(factor, sketches[0])
        return jnp.array([of_metric, jnp.sum(change * (held_out(change) - 2 * sketches[1]))])

    amounts = jnp.array(AMOUNTS, halves.dtype)
    return amounts[jnp.nanargmin(jax.lax.map(costs, amounts), 0)]
