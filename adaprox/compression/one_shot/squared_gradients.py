"""Measures the squares of the loss's gradient at each kernel's outputs, batch by batch."""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.one_shot.calibration import Calibration
from adaprox.compression.one_shot.gradients import (
    POWER_OF_OUTPUTS,
    BatchGradients,
    Gradients,
    Squares,
)
from adaprox.compression.one_shot.placement import is_mapped
from adaprox.compression.one_shot.tapped_loss import TappedLoss
from adaprox.core.journal import Journal
from adaprox.core.npz_arrays import is_key
from adaprox.core.precision import divide, widen
from adaprox.core.sharding import REPLICATED, resharded
from adaprox.core.system.freed_memory import release_freed_memory
from adaprox.solvers.full_metric.linear_algebra import matmul
from adaprox.tracing.kernels.backpropagation import Backpropagation
from adaprox.tracing.kernels.kernel_views import KernelView
from adaprox.tracing.kernels.matrices import Matrix
from adaprox.tracing.kernels.products import KernelProduct
from adaprox.tracing.kernels.taps import Tapper, Use
from adaprox.tracing.walker import shape_of


def measured_gradients(
    calibration: Calibration,
    ranked: list[Matrix],
    blocks: dict[Matrix, int],
    journal: Journal,
    on_batch: Callable[[], None],
) -> Gradients:
    """It refuses a loss that is not finite, and tries the batches that are not finite first.

    `blocks` has the matrices that get a Gram matrix of their outputs, and the size of its blocks.
    """
    named = [x.name for x in ranked], [(x.name, size) for x, size in blocks.items()]
    journal = journal.under(map(repr, named))
    meters = {loss: _Meter(calibration, loss, ranked, blocks) for loss in calibration.losses}

    def measure() -> dict[str, Any]:
        grams = {x.name: _zeros(x.kernel.sides[1] // n, n, n) for x, n in blocks.items()}
        batches = [(loss, *each) for loss in meters for each in loss.group.batches.items()]
        found: dict[str, Any] = {}
        for loss, number, _ in sorted(batches, key=lambda each: all(map(_is_finite, each[2]))):
            found |= {f"{number} {i}": x for i, x in enumerate(meters[loss].read(number, grams))}
            release_freed_memory()
            on_batch()
        for name in list(grams):
            journal.add(f"outputs of {name}", {"gram": grams.pop(name)})
        return found

    def of_batch(meter: _Meter, number: int) -> BatchGradients:
        own = (arrays[f"{number} {i}"] for i in range(meter.structure.num_leaves))
        return jax.tree.unflatten(meter.structure, own)

    def output_gram(matrix: Matrix) -> np.ndarray | None:
        return journal.take(f"outputs of {matrix.name}")["gram"] if matrix in blocks else None

    arrays = journal.once("gradients", measure)
    measured = {loss: {x: of_batch(meters[loss], x) for x in loss.group.batches} for loss in meters}
    return Gradients(measured, ranked, output_gram)


def _is_finite(x: Any) -> bool:
    return is_key(x) or bool(np.isfinite(x).all())


def _zeros(*shape: int) -> np.ndarray:
    """They take no memory."""
    return np.broadcast_to(np.float32(0), shape)


class _Meter:
    """Each figure is the gradient of a sink, which the program reads beside a product."""

    def __init__(
        self,
        calibration: Calibration,
        loss: TappedLoss,
        ranked: list[Matrix],
        blocks: dict[Matrix, int],
    ) -> None:
        self._calibration, self._loss, self._ranked = calibration, loss, ranked

        def sink(use: Use, rows: Any) -> Squares:
            groups, _, outputs = use.product.shape_of_results
            return Squares(_zeros(*shape_of(rows)[:-1]), _zeros(groups, outputs))

        uses = [sink(use, tap.rows) for use, tap in zip(loss.uses, loss.taps, strict=True)]
        tables = (x.kernel.name for x in calibration.matrices if x.kernel.leaf.is_table)
        self._sinks = uses, dict.fromkeys(tables, _zeros())
        self._grams = [_zeros(x.kernel.sides[1] // n, n, n) for x, n in blocks.items()]
        self._names = [x.name for x in blocks]
        self._grams_at = defaultdict(list)  # by use
        for i, matrix in enumerate(blocks):
            for piece in loss.pieces[matrix]:
                self._grams_at[piece.use].append(i)
        self.structure: Any = jax.tree.structure(BatchGradients(*self._sinks, ranked))

    def read(self, number: int, grams: dict[str, Any]) -> list[np.ndarray]:
        """The arrays of its `BatchGradients`. It adds to the `grams`."""
        placement = self._calibration.placement
        batch = map(placement.of_batch, self._loss.group.batches[number])
        arrays = [*self._grams, *jax.tree.leaves(self._sinks), *self._weights, *batch]
        totals = {
            i: placement.of_weights(grams.pop(name), None) for i, name in enumerate(self._names)
        }
        found, (value, *inputs) = self._backward(arrays, totals)
        if not np.isfinite(value):
            raise ValueError(f"the loss is not finite on batch {number}: it is {value}")
        grams.update(zip(self._names, found, strict=False))
        return list(map(np.array, [*found[len(self._names) :], *inputs]))

    @functools.cached_property
    def _weights(self) -> list[Any]:
        given = enumerate(self._calibration.given)
        return [x if is_mapped(x) else self._calibration.original(i) for i, x in given]

    @functools.cached_property
    def _backward(self) -> Backpropagation:
        sinks = self._grams, *self._sinks
        program = jax.make_jaxpr(self._run)(sinks, [*self._weights, *self._loss.group.first])
        return Backpropagation(program, len(jax.tree.leaves(sinks)), self._loss.programs)

    def _run(self, sinks: Any, arrays: list[Any]) -> Any:
        grams, of_uses, of_tables = sinks

        def on_result(number: int, use: Use, steps: Any, result: jax.Array) -> jax.Array:
            (by_row, by_output), own = of_uses[number], [grams[i] for i in self._grams_at[number]]
            summary = functools.partial(_summary, use.product, [len(x) for x in own])
            return _observed(summary, result, (Squares(by_row[steps], by_output), own))

        def on_lookup(table: KernelView, rows: jax.Array) -> jax.Array:
            def total(gradient: jax.Array) -> jax.Array:
                return jnp.sum((table.scale * gradient.astype(np.float32)) ** 2)

            for name in sorted(table.kernels):
                rows = _observed(total, rows, of_tables[name])
            return rows

        def of_inputs(matrix: Matrix) -> jax.Array:
            rows = (widen(x.rows(tapper.taps[x.use])) for x in self._loss.pieces[matrix])
            each = (jnp.sum(x.reshape(-1, x.shape[-1]) ** 2, 0) for x in rows)
            return sum(each, jnp.zeros(matrix.kernel.sides[0]))

        tapper = Tapper(on_result, on_lookup)
        return self._loss.run(tapper, arrays), list(map(of_inputs, self._ranked))


def _summary(product: KernelProduct, blocks: list[int], gradient: jax.Array) -> Any:
    """Its `Squares`, and its Gram matrix in each of these numbers of blocks."""
    results = product.results(resharded(REPLICATED, gradient)).astype(np.float32)
    squares = Squares(jnp.sum(results**2, 2), jnp.sum(results**2, 1))
    lengths = jnp.sqrt(squares.by_row[0, :, None])
    rows = results[0] * divide(lengths**POWER_OF_OUTPUTS, lengths)
    parts = (rows.reshape(len(rows), count, -1).swapaxes(0, 1) for count in blocks)
    return squares, [matmul(x.mT, x) for x in parts]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _observed(summary: Callable[[jax.Array], Any], x: jax.Array, sink: Any) -> jax.Array:
    """`x`. The sink's gradient is the `summary` of its gradient, so that need not be kept."""
    return x


_observed.defvjp(lambda summary, x, sink: (x, None), lambda summary, _, g: (g, summary(g)))
