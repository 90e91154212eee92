"""Sums a kernel's weighted input rows up into its moments."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.sharding import split_along
from adaprox.solvers.full_metric.linear_algebra import matmul
from adaprox.solvers.full_metric.shrinkage import Moments
from adaprox.tracing.kernels.pieces import WeightBlock
from adaprox.tracing.kernels.taps import Tap, Use

USUAL = 0.9  # a quantile of what a batch's rows weigh
OUTLIER = 300  # the multiple of it that a row may weigh


class CalibrationRows(NamedTuple):
    """Each list has the changed model's array, and then perhaps the original's."""

    inputs: list[jax.Array]
    residuals: list[jax.Array]

    @classmethod
    def of(
        cls, piece: WeightBlock, use: Use, taps: list[Tap], w: jax.Array, has_drift: bool
    ) -> "CalibrationRows":
        is_single = taps[0].rows.shape[-3] == 1 or use.product.is_convolution
        if piece.group is None or not is_single or not has_drift:
            taps = taps[:1]  # an expert's rows need not line up with those of the original
        has_residual = taps[0].residual is not None and piece.is_whole(taps[0]) and len(w) == 1
        return cls([piece.rows(x) for x in taps], [x.residual for x in taps if has_residual])

    def with_ones(self) -> "CalibrationRows":
        """As a last input, which stands for a bias."""
        longer = [jnp.concatenate([x, jnp.ones_like(x[..., :1])], -1) for x in self.inputs]
        return self._replace(inputs=longer)


def no_moments(w: jax.Array, with_drift: bool) -> Moments:
    """For a matrix in blocks, each of which has its own."""
    blocks, inputs, outputs = w.shape

    def zeros(*shape: int) -> jax.Array:
        return jnp.zeros((blocks, *shape), w.dtype)

    drift = zeros(2, inputs, outputs) if with_drift else None
    return Moments(zeros(2, inputs, inputs), drift, zeros(), zeros())


def added(
    moments: Moments,
    w: jax.Array,
    piece: WeightBlock,
    rows: CalibrationRows,
    weights: np.ndarray,
    turn: int,
) -> Moments:
    blocks = np.flatnonzero(piece.outputs[:: w.shape[2]] >= 0)
    own = blocks if len(blocks) < len(w) else None
    return _added(moments, w, own, rows, piece.of_group(weights), turn)


@functools.partial(jax.jit, donate_argnums=0)
def _added(
    moments: Moments, w: jax.Array, blocks: Any, given: CalibrationRows, weights: Any, turn: Any
) -> Moments:
    rows, residuals = jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]).astype(w.dtype), given)
    weights = _tamed(weights.ravel().astype(w.dtype), jnp.sum(rows[0] ** 2, 1))
    gram, drift, at = moments.gram, moments.drift, slice(None) if blocks is None else blocks
    for half, (chosen, own) in enumerate(_halves(weights, turn)):
        x, *original = (split_along(0, each[chosen] * jnp.sqrt(own)[:, None]) for each in rows)
        gram = gram.at[at, half].add(matmul(x.T, x))
        if original and drift is not None:
            lacking = jax.vmap(matmul, (None, 0))(original[0] - x, w[at])
            if residuals:
                lacking += (residuals[1] - residuals[0])[chosen] * jnp.sqrt(own)[:, None]
            drift = drift.at[at, half].add(jax.vmap(matmul, (None, 0))(x.T, lacking))
    total, squares = moments.weight.at[at], moments.squared_weight.at[at]
    return Moments(gram, drift, total.add(weights.sum()), squares.add((weights**2).sum()))


def _tamed(weights: jax.Array, squares: jax.Array) -> jax.Array:
    """Lowered where a row is so large that it would drown the others. A row of zeros gets none."""
    mass = weights * squares
    most = OUTLIER * jnp.nanquantile(jnp.where(mass > 0, mass, jnp.nan), USUAL)
    return jnp.where(mass > most, most / squares, jnp.where(squares == 0, 0, weights))


def _halves(weights: jax.Array, turn: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    """The rows that count, in two runs, with their weights. Halves take the first run in `turn`.

    Neighbouring rows are alike, so alternate ones would not be held out from each other.
    """
    places, count = jnp.arange((len(weights) + 1) // 2), jnp.count_nonzero(weights)
    counted, middle = jnp.flatnonzero(weights, size=len(weights) + 1), (count + 1) // 2
    runs = jnp.array([[0, middle], [middle, count]])
    found = []
    for start, end in (runs[turn], runs[1 - turn]):
        chosen = counted[jnp.where(start + places < end, start + places, 0)]
        found.append((chosen, jnp.where(start + places < end, weights[chosen], 0)))
    return found
