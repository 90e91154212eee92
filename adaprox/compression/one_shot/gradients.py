"""What the loss's gradient says of each kernel: which of its rows matter, and which weights.

Rows are weighted by the size of the gradient at the kernel's outputs, as in Kim and others,
GuidedQuant: Large Language Model Quantization via Exploiting End Loss Guidance, 2025. Padding thus
counts for nothing.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from adaprox.compression.one_shot.tapped_loss import TappedLoss
from adaprox.solvers.full_metric.shrinkage import shrunk_outputs
from adaprox.tracing.kernels.matrices import Matrix

FLOOR = 1e-4  # of the mean, so that a kernel with no gradient is still ranked by its inputs
LEAST_SHARE = 0.15  # of the rows that have a gradient, which their weights must be worth
POWER_OF_OUTPUTS = 0.75  # of a gradient's length, as it goes into the outputs' Gram matrix
RowWeights = dict[int, list[np.ndarray]]  # by batch, and then by piece


class Squares(NamedTuple):
    """Of the gradient at one product's outputs, on one batch."""

    by_row: Any  # (groups, rows), after the steps of any scan round it
    by_output: Any  # (groups, outputs)


class Sensitivity(NamedTuple):
    """A change `d` of the weight `(i, j)` costs about `inputs[i]·outputs[j]·d²`."""

    inputs: Any  # the sum of their squares
    outputs: Any  # the mean square of the loss's gradient


class BatchGradients(NamedTuple):
    """On one batch."""

    uses: list[Squares]
    lookups: dict[str, Any]  # for each table, the sum of the squares at the rows that it gave
    inputs: list[Any]  # for each ranked matrix, the sums of their squares


class Gradients:
    """From one backward pass of the original model over each batch."""

    def __init__(
        self,
        measured: dict[TappedLoss, dict[int, BatchGradients]],
        ranked: list[Matrix],
        output_gram: Callable[[Matrix], np.ndarray | None],
    ) -> None:
        """Only the `ranked` matrices get a `Sensitivity`."""
        self._measured, self._ranked, self._output_gram = measured, ranked, output_gram
        self._all = [each for batches in measured.values() for each in batches.values()]

    @property
    def are_finite(self) -> bool:
        return all(np.isfinite(x.by_row).all() for each in self._all for x in each.uses)

    def output_metric(self, matrix: Matrix) -> jax.Array | None:
        """The diagonal blocks of a Kronecker metric's second factor, if it has one. Ask once."""
        gram = self._output_gram(matrix)
        if gram is None or not (gram.any() and np.isfinite(gram).all()):
            return None
        rows = jax.tree.leaves(self._by_row(matrix))
        weights = np.concatenate(rows, None, dtype=float) ** POWER_OF_OUTPUTS
        return shrunk_outputs(gram, float(weights.sum() ** 2 / np.sum(weights**2)))

    def _by_row(self, matrix: Matrix) -> RowWeights:
        return {
            number: [each.uses[piece.use].by_row for piece in loss.pieces[matrix]]
            for loss, batches in self._measured.items()
            for number, each in batches.items()
        }

    def row_weights(self, matrix: Matrix, power: float) -> RowWeights:
        """At most this power of the squares. They are all 1 if those are 0 or not finite."""
        found = self._by_row(matrix)
        every = np.concatenate([[0], *(x.ravel() for x in jax.tree.leaves(found))])
        weigh = (
            _tempering(every, power) if every.any() and np.isfinite(every).all() else np.ones_like
        )
        return jax.tree.map(weigh, found)

    def sensitivities(self) -> dict[Matrix, Sensitivity]:
        outputs = [total / np.maximum(rows, 1) for total, rows in map(self.by_output, self._ranked)]
        found = {}
        for i, (matrix, own) in enumerate(zip(self._ranked, over_their_mean(outputs), strict=True)):
            inputs = np.sum([each.inputs[i] for each in self._all], 0, float)
            found[matrix] = Sensitivity(inputs + FLOOR * (inputs.mean() or 1), own)
        return found

    def by_output(self, matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """The sum of the squares at each output, and how many rows that is of."""
        total, rows = np.zeros((2, matrix.kernel.sides[1]))
        for loss, batches in self._measured.items():
            for piece, each in itertools.product(loss.pieces[matrix], batches.values()):
                by_row, by_output = each.uses[piece.use]
                own = by_output.mean(0) if piece.group is None else by_output[piece.group]
                total += np.where(piece.outputs >= 0, own[piece.outputs], 0)
                rows += (piece.outputs >= 0) * (by_row.size // len(by_output))
        return total, rows

    def of_lookups(self, matrix: Matrix) -> float:
        total = sum(float(each.lookups.get(matrix.kernel.name, 0)) for each in self._all)
        return total / len(matrix.kernel.matrices)


def over_their_mean(squares: list[np.ndarray]) -> list[np.ndarray]:
    """Each a little above 0. They are all 1 if that mean is 0 or not finite."""
    mean = np.concatenate(squares).mean()
    return [x / mean + FLOOR if 0 < mean < np.inf else np.ones_like(x) for x in squares]


def _tempering(squares: np.ndarray, power: float) -> Callable[..., np.ndarray]:
    """A trained classifier's gradient lies on a few examples, which must not stand for them all."""
    largest = squares.max()
    shares = squares[squares > 0] / largest
    shares = np.minimum(shares, np.quantile(shares, 0.99))  # attention's sinks do matter so much

    def is_spread(weights: np.ndarray) -> bool:
        return weights.mean() ** 2 >= LEAST_SHARE * np.mean(weights**2)

    while not is_spread(shares**power):
        power *= 2 / 3
    return lambda x: np.asarray((x / largest) ** power, np.float32)
