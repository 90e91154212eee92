"""The problems of kernels that read the same units, with costs that can be added up."""

from collections.abc import Iterator

import jax.numpy as jnp

from adaprox.compression.one_shot.calibration import Calibration, Pass
from adaprox.compression.one_shot.gradients import Gradients, over_their_mean
from adaprox.compression.one_shot.mean_shifts import NextBiases, centered
from adaprox.compression.one_shot.plan import FOR_ZEROS
from adaprox.core.precision import divide
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.tracing.kernels.matrices import Matrix


def reader_problems(
    calibration: Calibration, gradients: Gradients, biases: NextBiases, readers: list[Matrix]
) -> Iterator[tuple[Matrix, LayerProblem]]:
    """In the original model. An output counts by the squares of the loss's gradient there."""
    totals = [gradients.by_output(matrix)[0] for matrix in readers]
    squares = dict(zip(readers, over_their_mean(totals), strict=True))
    stream = Pass(calibration, [calibration.original])
    for matrix in calibration.matrices[: calibration.matrices.index(readers[-1]) + 1]:
        if (own := squares.get(matrix)) is None:
            stream.skip(matrix)
            continue
        rows = gradients.row_weights(matrix, FOR_ZEROS.power)
        w, moments = stream.moments(matrix, rows, with_ones=matrix in biases)
        with calibration.placement.solving():
            moments = centered(moments, w)[0] if matrix in biases else moments
            # A problem's Gram matrix has lost the size of its inputs.
            size = divide(jnp.trace(moments.gram, 0, 2, 3).sum(), moments.weight.sum()) / w.shape[1]
            importance = size * jnp.asarray(own, w.dtype).reshape(len(w), 1, -1)
            problem = LayerProblem.of(w, moments, importance, FOR_ZEROS.ridge)
        yield matrix, problem
