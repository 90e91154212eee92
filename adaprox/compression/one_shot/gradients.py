"""What the loss's gradient says of each kernel: which of its rows matter, and which weights.

Rows are weighted by the size of the gradient at the kernel's outputs, as in Kim and others,
GuidedQuant: Large Language Model Quantization via Exploiting End Loss Guidance, 2025. Padding thus
counts for nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.one_shot.tapped_loss import TappedLoss
from adaprox.core.precision import widen
from adaprox.core.sharding import REPLICATED, resharded
from adaprox.tracing.kernels.backpropagation import Backpropagation
from adaprox.tracing.kernels.matrices import Matrix
from adaprox.tracing.kernels.products import Product
from adaprox.tracing.kernels.taps import Tapper, Use
from adaprox.tracing.walker import shape_of

FLOOR = 1e-4  # of the mean, so that a kernel with no gradient is still ranked by its inputs
LEAST_SHARE = 0.15  # of the rows that have a gradient, which their weights must be worth
RowWeights = dict[TappedLoss, list[list[np.ndarray]]]  # by batch, and then by piece


class Squares(NamedTuple):
    """Of the gradient at one product's outputs, on one batch."""

    by_row: Any  # (groups, rows), after the steps of any scan round it
    by_output: Any  # (groups, outputs)


class Sensitivity(NamedTuple):
    """A change `d` of the weight `(i, j)` costs about `inputs[i]·outputs[j]·d²`."""

    inputs: Any  # the sum of their squares
    outputs: Any  # the mean square of the loss's gradient


class Gradients:
    """From one backward pass of the original model over each batch."""

    def __init__(
        self, losses: list[TappedLoss], arrays: list[Any], ranked: list[Matrix], on_batch: Callable
    ) -> None:
        """Only the `ranked` matrices get a `Sensitivity`."""
        self._squares: dict[TappedLoss, list[list[Squares]]] = {}  # by batch, and then by use
        self._inputs = {matrix: np.zeros(matrix.kernel.sides[0]) for matrix in ranked}
        for loss in losses:
            measure, self._squares[loss] = _measuring(loss, arrays, ranked), []
            for batch in loss.batches:
                squares, inputs = measure(batch)
                self._squares[loss].append(squares)
                for matrix, own in zip(ranked, inputs, strict=True):
                    self._inputs[matrix] += own
                on_batch()

    def row_weights(self, matrix: Matrix, power: float) -> RowWeights:
        """At most this power of the squares. They are all 1 if those are 0 or not finite."""
        found = {
            loss: [[uses[piece.use].by_row for piece in loss.pieces[matrix]] for uses in batches]
            for loss, batches in self._squares.items()
        }
        every = np.concatenate([[0], *(x.ravel() for x in jax.tree.leaves(list(found.values())))])
        weigh = (
            _tempering(every, power) if every.any() and np.isfinite(every).all() else np.ones_like
        )
        return {loss: jax.tree.map(weigh, own) for loss, own in found.items()}

    def sensitivities(self) -> dict[Matrix, Sensitivity]:
        outputs = {matrix: self._by_output(matrix) for matrix in self._inputs}
        mean = np.concatenate(list(outputs.values())).mean()
        return {
            matrix: Sensitivity(
                inputs + FLOOR * (inputs.mean() or 1),
                outputs[matrix] / mean + FLOOR
                if 0 < mean < np.inf
                else np.ones_like(outputs[matrix]),
            )
            for matrix, inputs in self._inputs.items()
        }

    def _by_output(self, matrix: Matrix) -> np.ndarray:
        total, rows = np.zeros((2, matrix.kernel.sides[1]))
        for loss, batches in self._squares.items():
            for piece, uses in ((piece, uses) for piece in loss.pieces[matrix] for uses in batches):
                by_row, by_output = uses[piece.use]
                own = by_output.mean(0) if piece.group is None else by_output[piece.group]
                total += np.where(piece.outputs >= 0, own[piece.outputs], 0)
                rows += (piece.outputs >= 0) * (by_row.size // len(by_output))
        return total / np.maximum(rows, 1)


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


def _measuring(loss: TappedLoss, arrays: list[Any], ranked: list[Matrix]) -> Callable[..., Any]:
    """From a batch to each use's `Squares`, and to each ranked matrix's sums of squared inputs."""

    def run(sinks: list[Squares], arrays: list[Any]) -> Any:
        def observe(number: int, use: Use, steps: Any, result: jax.Array) -> jax.Array:
            by_row, by_output = sinks[number]
            return _observed(use.product, result, Squares(by_row[steps], by_output))

        def of_inputs(matrix: Matrix) -> jax.Array:
            rows = (widen(piece.rows(tapper.taps[piece.use])) for piece in loss.pieces[matrix])
            each = (jnp.sum(x.reshape(-1, x.shape[-1]) ** 2, 0) for x in rows)
            return sum(each, jnp.zeros(matrix.kernel.sides[0]))

        tapper = Tapper(observe)
        return loss.run(tapper, arrays), list(map(of_inputs, ranked))

    def sink(use: Use, rows: Any) -> Squares:
        groups, _, outputs = use.product.shape_of_results
        return Squares(jnp.zeros(shape_of(rows)[:-1], "f4"), jnp.zeros((groups, outputs), "f4"))

    sinks = [sink(use, tap.rows) for use, tap in zip(loss.uses, loss.taps, strict=True)]
    flat, structure = jax.tree.flatten(sinks)
    backward = Backpropagation(jax.make_jaxpr(run)(sinks, [*arrays, *loss.batches[0]]), len(flat))

    def measure(batch: list[Any]) -> Any:
        gradients, inputs = jax.device_get(backward([*flat, *arrays, *batch]))
        return jax.tree.unflatten(structure, gradients), inputs

    return measure


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _observed(product: Product, result: jax.Array, sink: Squares) -> jax.Array:
    """`result`. The sink's gradient is the `Squares` of its gradient, so none need be kept."""
    return result


def _squares_of(product: Product, _: None, gradient: jax.Array) -> tuple[jax.Array, Squares]:
    squares = product.results(resharded(REPLICATED, gradient)).astype(np.float32) ** 2
    return gradient, Squares(squares.sum(2), squares.sum(1))


_observed.defvjp(lambda product, result, sink: (result, None), _squares_of)
