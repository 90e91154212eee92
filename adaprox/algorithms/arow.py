"""Adaptive regularisation of weights: implicit steps in a metric that learns the curvature."""

from typing import Any

import optax
from jax.typing import ArrayLike

from adaprox.algorithms.recipe import NoOpOnZeroGradient
from adaprox.core.precision import PyTree, cast_like, inner, root, scale, squarable, widen
from adaprox.core.trained_leaves import on_trained_leaves
from adaprox.core.validation import (
    refuse_complex,
    require_constant,
    require_params,
    require_positive,
    round_number,
)
from adaprox.metrics.matrix.covariance import DiagonalCovariance, FullCovariance
from adaprox.rules.implicit_step import loss_value
from adaprox.solvers.implicit_step_size import LossName, named_loss


def arow(
    regularization: ArrayLike, *, full: bool = False, loss: LossName = "hinge"
) -> optax.GradientTransformationExtraArgs:
    """AROW, which moves a weight less the more it has seen of it. With the hinge, where `ℓ_t > 0`,

        β = 1/(gᵀΣg + r),   x ← x − ℓ_t·β·Σg,   Σ ← Σ − β·Σg gᵀΣ,   Σ_1 = I

    With the other losses `x ← argmin ℓ_t(x) + (r/2)‖x − x_t‖²_{Σ⁻¹}`, and `Σ⁻¹` gains the loss's
    Hessian at the new weights, over `r`. For the squared loss that is recursive least squares.

    Call `update(grads, state, params, value=loss)`, with one example of a linear model. An example
    whose loss is exactly 0 changes nothing.

    Args:
        regularization: `r`. The larger it is, the smaller the steps.
        full: keep the whole `d × d` matrix `Σ`, not only its diagonal.
        loss: `"hinge"` (binary, multiclass or ranking), `"logistic"` or `"squared"`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> opt = adaprox.arow(2.0)
        >>> x, z = jnp.zeros(2), jnp.array([1.0, -1.0])
        >>> updates, state = opt.update(-z, opt.init(x), x, value=1.0)
        >>> print(updates, state.variances)
        [ 0.25 -0.25] [0.75 0.75]
    """
    require_positive(regularization=regularization)
    require_constant(regularization=regularization)
    shape = named_loss(loss)

    def init(params: PyTree) -> Any:
        refuse_complex(params, "arow")
        return (FullCovariance if full else DiagonalCovariance).identity(widen(params))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, *, value: Any = None, **extra: Any
    ) -> tuple[Any, Any]:
        require_params(params, updates)
        value, r = loss_value(value, params), round_number("regularization", regularization, params)
        gradients = squarable(cast_like(updates, widen(params)), together=True)
        direction = state.apply(gradients)
        gain = inner(gradients, direction) / r
        # AROW's step for the hinge is the implicit step for half its square.
        fraction = value / (1 + gain) if loss == "hinge" else shape.fraction(value, gain)
        evidence = scale(root(shape.bend(value, fraction)), gradients)
        return cast_like(scale(-fraction / r, direction), updates), state.observe(evidence, r)

    optimizer = on_trained_leaves(init, update, mixes_leaves=full)
    return optimizer if full else NoOpOnZeroGradient(*optimizer)
