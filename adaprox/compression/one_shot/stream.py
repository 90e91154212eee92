"""Takes batches through a model, one kernel at a time, and sums up each kernel's inputs."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.one_shot.tapped_loss import TappedLoss
from adaprox.solvers.full_metric.layer_problem import matmul
from adaprox.tracing.kernels.matrices import Matrix
from adaprox.tracing.kernels.pieces import Piece
from adaprox.tracing.kernels.stages import stages_of
from adaprox.tracing.kernels.taps import Tap
from adaprox.tracing.walker import opened


class Sums(NamedTuple):
    """For a matrix in blocks, over its input rows `x` in the model as it is changed so far."""

    gram: jax.Array  # Σ xᵀx
    drift: jax.Array  # Σ xᵀd, where `d` is what the output lacks of the original model's

    @classmethod
    def zero(cls, w: jax.Array) -> "Sums":
        blocks, inputs, _ = w.shape
        return cls(jnp.zeros((blocks, inputs, inputs), w.dtype), jnp.zeros_like(w))


class Stream:
    """Batches of one shape, on their way through a model whose matrices come in this `order`."""

    def __init__(self, loss: TappedLoss, batches: list[list[Any]], order: Sequence[Matrix]) -> None:
        self._loss, self._order, jaxpr = loss, order, opened(loss.program)
        count = len(jaxpr.invars) - len(batches[0])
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
        # For each batch, what is held of the changed model's arrays, and of the original's.
        self._held = [[dict(zip(of_batch, x, strict=True)) for _ in range(2)] for x in batches]

    def added(self, sums: Sums, stage: int, w: jax.Array, models: Sequence[list[Any]]) -> Sums:
        """`models` has the changed model's arrays, and the original's if it is to be mended."""
        plan, matrix = self._stages[stage], self._order[stage]
        wanted, structure = jax.tree.flatten(self._wanted[stage])
        advance = jax.jit(functools.partial(plan.run, wanted=wanted))
        shared = [self._constants | dict(zip(self._weights, x, strict=True)) for x in models]
        for both in self._held:
            seen = []
            for weights, held in zip(shared, both, strict=False):
                made, found = advance([held[x] if x in held else weights[x] for x in plan.inputs])
                held.update(zip(plan.outputs, made, strict=True))
                for x in plan.expired:
                    del held[x]
                seen.append(jax.tree.unflatten(structure, found))
            for piece, *taps in zip(self._loss.pieces[matrix], *seen, strict=True):
                sums = self._with_piece(sums, piece, taps, w)
            jax.block_until_ready(sums)  # or the rows of every batch would wait in memory
        return sums

    def _with_piece(self, sums: Sums, piece: Piece, taps: list[Tap], w: jax.Array) -> Sums:
        is_single = taps[0].rows.shape[-3] == 1 or self._loss.uses[piece.use].product.is_convolution
        if piece.group is None or not is_single:
            taps = taps[:1]  # an expert's rows need not line up with those of the original
        blocks = np.flatnonzero(piece.outputs[:: w.shape[2]] >= 0)
        has_residual = taps[0].residual is not None and piece.is_whole(taps[0]) and len(w) == 1
        return _added(
            sums,
            w,
            blocks if len(blocks) < len(w) else None,
            [piece.rows(tap) for tap in taps],
            [tap.residual for tap in taps if has_residual],
        )


@functools.partial(jax.jit, donate_argnums=0)
def _added(sums: Sums, w: jax.Array, blocks: Any, rows: list[Any], residuals: list[Any]) -> Sums:
    """Each list has the changed model's array, and then perhaps the original's."""
    rows, residuals = jax.tree.map(
        lambda x: x.reshape(-1, x.shape[-1]).astype(w.dtype), (rows, residuals)
    )
    x, at = rows[0], slice(None) if blocks is None else blocks
    gram = sums.gram.at[at].add(matmul(x.T, x))
    if len(rows) == 1:
        return Sums(gram, sums.drift)
    lacking = jax.vmap(matmul, (None, 0))(rows[1] - x, w[at])
    if residuals:
        lacking += residuals[1] - residuals[0]
    return Sums(gram, sums.drift.at[at].add(jax.vmap(matmul, (None, 0))(x.T, lacking)))
