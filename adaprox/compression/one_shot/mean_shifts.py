"""Moves what a kernel's outputs lose on average, as when units are dropped, into the next bias."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.one_shot.calibration import Calibration
from adaprox.solvers.full_metric.linear_algebra import matmul
from adaprox.solvers.full_metric.shrinkage import Moments
from adaprox.tracing.kernels.biases import Bias, Biases
from adaprox.tracing.kernels.matrices import Matrix

ROUNDING = 1e-4  # of an input's mean square, which keeps a variance that cancels above its noise


class Means(NamedTuple):
    inputs: jax.Array
    outputs: jax.Array  # that are wanted

    def shift(self, found: jax.Array) -> jax.Array:
        return self.outputs - matmul(self.inputs, found[0])


@jax.jit
def centered(moments: Moments, w: jax.Array) -> tuple[Moments, Means]:
    """From those of one block, whose last input is the constant 1."""
    gram, drift = moments.gram[0], moments.drift
    sums, weights = gram[:, -1, :-1], gram[:, -1, -1]  # of each half
    total = jnp.maximum(weights.sum(), np.finfo(gram.dtype).tiny)
    mean = sums.sum(0) / total
    offsets = sums - weights[:, None] * mean
    own = gram[:, :-1, :-1] - sums[:, :, None] * mean - mean[:, None] * offsets[:, None]
    own += ROUNDING * weights[:, None, None] * jnp.diag(mean**2)
    lacking = jnp.zeros(())
    if drift is not None:
        lacking = drift[0, :, -1].sum(0) / total
        drift = drift[:, :, :-1] - mean[:, None] * drift[:, :, -1:] - offsets[:, :, None] * lacking
    return moments._replace(gram=own[None], drift=drift), Means(mean, matmul(mean, w[0]) + lacking)


class NextBiases:
    """Those of some matrices. One that is multiplied twice, or in blocks, has none."""

    def __init__(self, calibration: Calibration, matrices: list[Matrix]) -> None:
        self._calibration, self._loss = calibration, calibration.losses[0]
        self._biases: dict[Matrix, Bias] = {}
        if not matrices:
            return
        search = Biases(self._loss.program, len(calibration.names), len(calibration.given))
        for matrix in filter(self._is_used_once, matrices):
            use = self._loss.pieces[matrix][0].use
            if bias := search.after(self._loss.uses[use].product, self._loss.taps[use].result):
                trial = np.cos(np.arange(matrix.kernel.sides[1], dtype=np.float32))
                self._biases |= {matrix: bias} if self._solved(matrix, bias, trial)[1] else {}

    def __contains__(self, matrix: Matrix) -> bool:
        return matrix in self._biases

    def matrices_before(self, place: int) -> list[Matrix]:
        """Those whose bias lies in this leaf."""
        return [matrix for matrix, bias in self._biases.items() if bias.place == place]

    def change(self, matrix: Matrix, shift: Any) -> np.ndarray:
        """Of the bias's whole leaf, so that the matrix's outputs move by `shift`."""
        largest = abs(shift := np.asarray(shift)).max() or 1  # or its sums could overflow a float16
        change, _ = self._solved(matrix, self._biases[matrix], shift / largest)
        return largest * np.asarray(change, shift.dtype)

    def _is_used_once(self, matrix: Matrix) -> bool:
        pieces = [loss.pieces[matrix] for loss in self._calibration.losses]
        if any(len(each) != 1 or each[0].group is None for each in pieces):
            return False
        product = self._loss.uses[pieces[0][0].use].product
        return product.shape_of_results[0] == 1 and bool(np.all(pieces[0][0].outputs >= 0))

    def _solved(self, matrix: Matrix, bias: Bias, shift: np.ndarray) -> Any:
        [piece] = self._loss.pieces[matrix]
        by_output = np.zeros(self._loss.uses[piece.use].product.shape_of_results[2], shift.dtype)
        by_output[piece.outputs] = shift
        arrays = map(self._calibration.original, bias.places)
        return self._loss.programs.of(bias.change)(by_output, *arrays)
