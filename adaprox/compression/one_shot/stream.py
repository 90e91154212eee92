"""Takes batches through a model, one kernel at a time, and sums up each kernel's inputs."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.one_shot.tapped_loss import TappedLoss
from adaprox.solvers.full_metric.linear_algebra import matmul
from adaprox.solvers.full_metric.shrinkage import Moments
from adaprox.tracing.kernels.matrices import Matrix
from adaprox.tracing.kernels.pieces import Piece
from adaprox.tracing.kernels.shared_programs import SharedPrograms
from adaprox.tracing.kernels.stages import stages_of
from adaprox.tracing.kernels.taps import Tap
from adaprox.tracing.walker import opened

USUAL = 0.9  # a quantile of what a batch's rows weigh
OUTLIER = 300  # the multiple of it that a row may weigh


class Stream:
    """Batches of one shape, on their way through a model whose matrices come in this `order`."""

    def __init__(self, loss: TappedLoss, order: Sequence[Matrix]) -> None:
        self._loss, self._order, jaxpr = loss, order, opened(loss.program)
        count = len(jaxpr.invars) - len(loss.batches[0])
        self._weights, of_batch = jaxpr.invars[:count], jaxpr.invars[count:]
        self._constants = dict(zip(jaxpr.constvars, loss.program.consts, strict=True))
        self._wanted: list[list[Tap]] = []
        settled_after: dict[Any, int] = {}
        for stage, matrix in enumerate(order):
            taps = [loss.taps[piece.use] for piece in loss.pieces[matrix]]
            self._wanted.append([tap._replace(result=None) for tap in taps])
            settled_after |= {tap.result: stage for tap in taps}
        ends = list(map(jax.tree.leaves, self._wanted))
        self._stages = stages_of(loss.program, of_batch, ends, settled_after)
        self._programs = SharedPrograms()
        # For each batch, what is held of the changed model's arrays, and of the original's.
        self._held = [[dict(zip(of_batch, x, strict=True)) for _ in range(2)] for x in loss.batches]

    def added(
        self, moments: Moments, stage: int, w: jax.Array, models: list[Any], row_weights: list[Any]
    ) -> Moments:
        """`models` has the changed model's arrays, and the original's if errors are corrected."""
        plan, matrix = self._stages[stage], self._order[stage]
        wanted, structure = jax.tree.flatten(self._wanted[stage])
        advance = self._programs.of(functools.partial(plan.run, wanted=wanted))
        shared = [self._constants | dict(zip(self._weights, x, strict=True)) for x in models]
        for number, (both, weights) in enumerate(zip(self._held, row_weights, strict=True)):
            seen = []
            for arrays, held in zip(shared, both, strict=False):
                made, found = advance([held[x] if x in held else arrays[x] for x in plan.inputs])
                held.update(zip(plan.outputs, made, strict=True))
                for x in plan.expired:
                    del held[x]
                seen.append(jax.tree.unflatten(structure, found))
            for piece, own, *taps in zip(self._loss.pieces[matrix], weights, *seen, strict=True):
                moments = self._with_piece(moments, w, piece, taps, piece.of_group(own), number % 2)
            jax.block_until_ready(moments)  # or the rows of every batch would wait in memory
        return moments

    def _with_piece(
        self, moments: Moments, w: jax.Array, piece: Piece, taps: list[Tap], weights: Any, turn: int
    ) -> Moments:
        is_single = taps[0].rows.shape[-3] == 1 or self._loss.uses[piece.use].product.is_convolution
        if piece.group is None or not is_single or moments.drift is None:
            taps = taps[:1]  # an expert's rows need not line up with those of the original
        blocks = np.flatnonzero(piece.outputs[:: w.shape[2]] >= 0)
        has_residual = taps[0].residual is not None and piece.is_whole(taps[0]) and len(w) == 1
        rows = [piece.rows(tap) for tap in taps]
        residuals = [tap.residual for tap in taps if has_residual]
        own = blocks if len(blocks) < len(w) else None
        return _added(moments, w, own, rows, residuals, weights, turn)


def no_moments(w: jax.Array, with_drift: bool) -> Moments:
    """For a matrix in blocks, each of which has its own."""
    blocks, inputs, outputs = w.shape

    def zeros(*shape: int) -> jax.Array:
        return jnp.zeros((blocks, *shape), w.dtype)

    drift = zeros(2, inputs, outputs) if with_drift else None
    return Moments(zeros(2, inputs, inputs), drift, zeros(), zeros())


@functools.partial(jax.jit, donate_argnums=0)
def _added(
    moments: Moments, w: jax.Array, blocks: Any, rows: Any, residuals: Any, weights: Any, turn: Any
) -> Moments:
    """Each list has the changed model's array, and then perhaps the original's."""
    rows, residuals = jax.tree.map(
        lambda x: x.reshape(-1, x.shape[-1]).astype(w.dtype), (rows, residuals)
    )
    weights = _tamed(weights.ravel().astype(w.dtype), jnp.sum(rows[0] ** 2, 1))
    gram, drift, at = moments.gram, moments.drift, slice(None) if blocks is None else blocks
    for half, (chosen, own) in enumerate(_halves(weights, turn)):
        x, *original = (each[chosen] * jnp.sqrt(own)[:, None] for each in rows)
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
