"""Metrics that sum the curvature of the losses, and top it up where there is too little."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.core.metric import Diagonal
from adaprox.core.precision import PyTree, RunningTotal, divide, real_dtype, scale, squarable, widen
from adaprox.core.trained_leaves import on_trained_leaves
from adaprox.core.validation import require_constant, require_non_negative, round_number
from adaprox.metrics.accumulator import Accumulator, IdleRowBehavior


class CurvatureState(NamedTuple):
    curvature_sum: RunningTotal


@dataclass(frozen=True)
class Curvature(Accumulator[CurvatureState]):
    """`H_t = C_t = Σ c_s`."""

    constant: ArrayLike | None

    def __post_init__(self) -> None:
        if self.constant is not None:
            require_non_negative(curvature=self.constant)
            require_constant(curvature=self.constant)

    def on_rows(self, ndim: int) -> IdleRowBehavior:
        # A round with no curvature yet pays an unbounded penalty, which no catch-up can hold.
        return IdleRowBehavior.COUPLED if self.constant is None else IdleRowBehavior.UNIFORM

    def init(self, params: PyTree) -> CurvatureState:
        return CurvatureState(RunningTotal.zero(real_dtype(params)))

    def accumulate(self, state: CurvatureState, gradients: PyTree, **extra: Any) -> CurvatureState:
        given = extra.get("curvature")
        curvature = round_number("curvature", self.constant if given is None else given, gradients)
        require_non_negative(curvature=curvature)
        return CurvatureState(state.curvature_sum.add(curvature))

    def metric(self, state: CurvatureState, like: PyTree) -> Diagonal:
        return Diagonal.uniform(state.curvature_sum.value, like)


class ToppedUpState(NamedTuple):
    own: CurvatureState
    top_up: jax.Array  # λ_t
    top_up_sum: RunningTotal  # Λ_t


@dataclass(frozen=True)
class ToppedUpCurvature(Accumulator[ToppedUpState]):
    """`H_t = C_t + Λ_t`, for losses to which each round adds `λ_t/2` times a regulariser."""

    own: Curvature
    dual_norm: Callable[[PyTree], jax.Array]
    regularizer_gradient: Callable[[PyTree], PyTree]
    price: ArrayLike  # A² + 2B²: the regret that a unit of λ may cost

    def init(self, params: PyTree) -> ToppedUpState:
        dtype = real_dtype(params)
        return ToppedUpState(self.own.init(params), jnp.zeros((), dtype), RunningTotal.zero(dtype))

    def admit(self, gradients: PyTree) -> PyTree:
        return squarable(gradients, together=True)

    def accumulate(self, state: ToppedUpState, gradients: PyTree, **extra: Any) -> ToppedUpState:
        own = self.own.accumulate(state.own, gradients, **extra)
        held = own.curvature_sum.value + state.top_up_sum.value
        need = self.dual_norm(self.admit(gradients)) * jnp.sqrt(
            8 / jnp.asarray(self.price, held.dtype)
        )
        # ½(√(held² + need²) − held), without the subtraction that cancels in a long run.
        top_up = need / 2 * divide(need, jnp.hypot(held, need) + held)
        return ToppedUpState(own, top_up, state.top_up_sum.add(top_up))

    def metric(self, state: ToppedUpState, like: PyTree) -> Diagonal:
        return self.own.metric(state.own, like).shift(state.top_up_sum.value)

    def piece(self) -> optax.GradientTransformationExtraArgs:
        plain: Any = super().piece()

        def update(
            updates: PyTree, state: Any, params: PyTree = None, **extra: Any
        ) -> tuple[Any, Any]:
            measured, state = plain.update(updates, state, params, **extra)
            pull = scale(state.top_up / 2, self.regularizer_gradient(widen(params)))
            return replace(measured, direction=optax.tree.add(measured.direction, pull)), state

        return on_trained_leaves(plain.init, update)
