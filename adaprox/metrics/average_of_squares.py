"""The diagonal metric of RMSProp and Adam."""

from dataclasses import dataclass
from typing import Any

import jax
import optax
from jax.typing import ArrayLike

from adaprox.core.metric import Diagonal
from adaprox.core.moving_average import MovingAverage
from adaprox.core.precision import PyTree, capped, root, squarable, squared_modulus
from adaprox.core.validation import require_decay, require_non_negative
from adaprox.metrics.accumulator import Accumulator


@dataclass(frozen=True)
class AverageOfSquares(Accumulator[MovingAverage]):
    decay: ArrayLike
    delta: ArrayLike
    debias: bool

    def init(self, params: PyTree) -> MovingAverage:
        return MovingAverage.zero(jax.tree.map(squared_modulus, params))

    def admit(self, gradients: PyTree) -> PyTree:
        return squarable(gradients)

    def history(self, state: MovingAverage) -> PyTree:
        return state.average

    def accumulate(self, state: MovingAverage, gradients: PyTree, **extra: Any) -> MovingAverage:
        return state.add(jax.tree.map(lambda g: capped(squared_modulus(g)), gradients), self.decay)

    def metric(self, state: MovingAverage, like: PyTree) -> Diagonal:
        return Diagonal(jax.tree.map(root, state.value(self.debias))).shift(self.delta)


def accumulate_moving_average(
    decay: ArrayLike = 0.999, *, delta: ArrayLike = 1e-8, debias: bool = True
) -> optax.GradientTransformationExtraArgs:
    """The metric `H_t = δ + √n_t`, where `n_t = decay·n_{t−1} + (1 − decay)·|g_t|²`.

    The defaults are Adam's. Use it with mirror descent: the other rules assume a metric that
    never shrinks.

    Args:
        decay: the share of the average that each round keeps.
        delta: `δ`, added outside the root.
        debias: divide `n_t` by `1 − decayᵗ`, as Adam does and RMSProp does not.
    """
    require_decay(decay=decay)
    require_non_negative(delta=delta)
    return AverageOfSquares(decay, delta, debias).piece()
