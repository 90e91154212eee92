"""What a change of each weight costs the loss, on the diagonal of a Kronecker metric."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.one_shot.calibration import Calibration
from adaprox.compression.one_shot.tapped_loss import TappedLoss
from adaprox.core.precision import widen
from adaprox.tracing.kernels.matrices import Matrix
from adaprox.tracing.kernels.products import Product
from adaprox.tracing.kernels.stages import rematerialized
from adaprox.tracing.kernels.taps import Tapper
from adaprox.tracing.walker import shape_of

FLOOR = 1e-4  # of the mean, so that a kernel with no gradient is still ranked by its inputs


class Sensitivity(NamedTuple):
    """A change `d` of the weight `(i, j)` costs about `inputs[i]·outputs[j]·d²`."""

    inputs: Any  # the sum of their squares
    outputs: Any  # the mean square of the loss's gradient


def sensitivities(calibration: Calibration, most: int) -> dict[Matrix, Sensitivity]:
    """From up to `most` batches of the commonest shape."""
    loss, batches = max(calibration.losses, key=lambda each: len(each[1]))
    measure = jax.jit(functools.partial(_measure, loss, calibration.matrices))
    chosen = batches[:: -(-len(batches) // most)]
    found = [jax.device_get(measure([*calibration.original, *batch])) for batch in chosen]
    totals = jax.tree.map(lambda *x: np.sum(x, 0, np.float64), *found)
    for matrix, each in zip(calibration.matrices, totals, strict=True):
        if not np.isfinite(each.inputs.sum() + each.outputs.sum()):
            raise ValueError(f"the loss's gradient at the kernel {matrix.name!r} is not finite")
    mean = np.concatenate([each.outputs for each in totals]).mean() or 1
    return {
        matrix: Sensitivity(
            each.inputs + FLOOR * (each.inputs.mean() or 1), each.outputs / mean + FLOOR
        )
        for matrix, each in zip(calibration.matrices, totals, strict=True)
    }


def _measure(loss: TappedLoss, matrices: list[Matrix], arrays: list[Any]) -> list[Sensitivity]:
    def run(sinks: list[jax.Array], arrays: list[Any]) -> Any:
        tapper = Tapper(lambda i, use, y: _observed(use.product, y, sinks[i]))
        value, squares = loss.run(tapper, arrays), []
        for matrix in matrices:
            rows = (widen(piece.rows(tapper.taps[piece.use])) for piece in loss.pieces[matrix])
            each = (jnp.sum(x.reshape(-1, x.shape[-1]) ** 2, 0) for x in rows)
            squares.append(sum(each, jnp.zeros(matrix.kernel.sides[0])))
        return value, squares

    sinks = [_sink(use.product) for use in loss.uses]
    gradients, squares = jax.grad(rematerialized(run), has_aux=True)(sinks, arrays)
    found = []
    for matrix, inputs in zip(matrices, squares, strict=True):
        outputs, uses = jnp.zeros(matrix.kernel.sides[1]), np.zeros(matrix.kernel.sides[1])
        for piece in loss.pieces[matrix]:
            means = gradients[piece.use] / np.prod(shape_of(loss.taps[piece.use].rows)[:-3])
            own = means.mean(0) if piece.group is None else means[piece.group]
            outputs += jnp.where(piece.outputs >= 0, own[piece.outputs], 0)
            uses += piece.outputs >= 0
        found.append(Sensitivity(inputs, outputs / np.maximum(uses, 1)))
    return found


def _sink(product: Product) -> jax.Array:
    groups, _, outputs = jax.eval_shape(product.results, product.equation.outvars[0].aval).shape
    return jnp.zeros((groups, outputs), np.float32)


def _observed(product: Product, result: jax.Array, sink: jax.Array) -> jax.Array:
    """`result`. The sink's gradient is the mean square of its gradient, so none need be kept."""

    @jax.custom_vjp
    def passed(result: jax.Array, sink: jax.Array) -> jax.Array:
        return result

    def backward(_: None, gradient: jax.Array) -> Any:
        return gradient, jnp.mean(product.results(gradient).astype(np.float32) ** 2, 1)

    passed.defvjp(lambda result, sink: (result, None), backward)
    return passed(result, sink)
