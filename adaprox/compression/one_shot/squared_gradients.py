"""Measures the squares of the loss's gradient at each kernel's outputs, batch by batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.one_shot.calibration import Calibration
from adaprox.compression.one_shot.gradients import Gradients, Measured, Squares
from adaprox.compression.one_shot.placement import is_mapped
from adaprox.compression.one_shot.tapped_loss import TappedLoss
from adaprox.core.journal import Journal
from adaprox.core.npz_arrays import is_key
from adaprox.core.precision import widen
from adaprox.core.sharding import REPLICATED, resharded
from adaprox.tracing.kernels.backpropagation import Backpropagation
from adaprox.tracing.kernels.kernel_views import KernelView
from adaprox.tracing.kernels.matrices import Matrix
from adaprox.tracing.kernels.products import Product
from adaprox.tracing.kernels.taps import Tapper, Use
from adaprox.tracing.walker import shape_of


def measured_gradients(
    calibration: Calibration, ranked: list[Matrix], journal: Journal, on_batch: Callable[[], None]
) -> Gradients:
    """It refuses a loss that is not finite, and tries the batches that are not finite first."""
    journal = journal.under(matrix.name for matrix in ranked)
    meters = {loss: _Meter(calibration, loss, ranked) for loss in calibration.losses}
    batches = [(loss, *each) for loss in meters for each in loss.group.batches.items()]
    found: dict[TappedLoss, dict[int, Measured]] = {loss: {} for loss in meters}
    for loss, number, _ in sorted(batches, key=lambda each: all(map(_is_finite, each[2]))):
        arrays = journal.once(f"gradient {number}", functools.partial(meters[loss].read, number))
        found[loss][number] = jax.tree.unflatten(meters[loss].structure, arrays.values())
        on_batch()
    return Gradients(found, ranked)


def _is_finite(x: Any) -> bool:
    return is_key(x) or bool(np.isfinite(x).all())


class _Meter:
    """Each square is the gradient of a sink, which the program reads beside a product."""

    def __init__(self, calibration: Calibration, loss: TappedLoss, ranked: list[Matrix]) -> None:
        self._calibration, self._loss, self._ranked = calibration, loss, ranked

        def sink(use: Use, rows: Any) -> Squares:
            groups, _, outputs = use.product.shape_of_results
            return Squares(np.zeros(shape_of(rows)[:-1], "f4"), np.zeros((groups, outputs), "f4"))

        uses = [sink(use, tap.rows) for use, tap in zip(loss.uses, loss.taps, strict=True)]
        tables = (x.kernel.name for x in calibration.matrices if x.kernel.leaf.is_table)
        self._sinks = uses, dict.fromkeys(tables, np.zeros((), "f4"))
        self.structure = jax.tree.structure(Measured(*self._sinks, ranked))

    def read(self, number: int) -> dict[str, Any]:
        batch = map(self._calibration.placement.of_batch, self._loss.group.batches[number])
        arrays = [*jax.tree.leaves(self._sinks), *self._weights, *batch]
        squares, (value, *inputs) = jax.device_get(self._backward(arrays))
        if not np.isfinite(value):
            raise ValueError(f"the loss is not finite on batch {number}: it is {value}")
        return {str(i): np.asarray(x) for i, x in enumerate([*squares, *inputs])}

    @functools.cached_property
    def _weights(self) -> list[Any]:
        given = enumerate(self._calibration.given)
        return [x if is_mapped(x) else self._calibration.original(i) for i, x in given]

    @functools.cached_property
    def _backward(self) -> Backpropagation:
        program = jax.make_jaxpr(self._run)(self._sinks, [*self._weights, *self._loss.group.first])
        return Backpropagation(program, len(jax.tree.leaves(self._sinks)), self._loss.programs)

    def _run(self, sinks: Any, arrays: list[Any]) -> Any:
        of_uses, of_tables = sinks

        def on_result(number: int, use: Use, steps: Any, result: jax.Array) -> jax.Array:
            by_row, by_output = of_uses[number]
            squares = functools.partial(_squares_at, use.product)
            return _observed(squares, result, Squares(by_row[steps], by_output))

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


def _squares_at(product: Product, gradient: jax.Array) -> Squares:
    squares = product.results(resharded(REPLICATED, gradient)).astype(np.float32) ** 2
    return Squares(squares.sum(2), squares.sum(1))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _observed(summary: Callable[[jax.Array], Any], x: jax.Array, sink: Any) -> jax.Array:
    """`x`. The sink's gradient is the `summary` of its gradient, so that need not be kept."""
    return x


_observed.defvjp(lambda summary, x, sink: (x, None), lambda summary, _, g: (g, summary(g)))
