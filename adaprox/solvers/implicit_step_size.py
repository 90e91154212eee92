"""The scalar problem that an implicit step comes down to, for each loss of a linear model.

The minimiser of `ℓ(x) + ½‖x − x_t‖²_H/η` lies along the explicit step `−ηH⁻¹g`. How far along
depends only on the loss `value` and on `gain = η⟨g, H⁻¹g⟩`, the fall that the tangent promises.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from adaprox.core.precision import divide

LossName: TypeAlias = Literal["hinge", "logistic", "squared"]

# Enough for float64, with margins down to −10⁴ and any step size.
NEWTON_STEPS = 12


class Loss(NamedTuple):
    fraction: Callable[[jax.Array, jax.Array], jax.Array]  # (value, gain) -> share of the step
    bend: Callable[[jax.Array, jax.Array], jax.Array]  # (value, fraction) -> new Hessian / g gᵀ


def _logistic_fraction(value: jax.Array, gain: jax.Array) -> jax.Array:
    """The `s` with `s·σ(−m) = σ(−m − s·reach)`, where `reach` is the explicit step in margin.

    In `log s` the equation is convex and increasing, so Newton's method is safe from above.
    """
    slope = -jnp.expm1(-value)
    moves = (slope > 0) & (gain > 0)
    slope, gain = jnp.where(moves, slope, 1), jnp.where(moves, gain, 1)
    margin, reach = -value - jnp.log(slope), gain / slope

    def newton(_: int, log_fraction: jax.Array) -> jax.Array:
        rise = reach * jnp.exp(log_fraction)
        excess = log_fraction + jax.nn.softplus(margin + rise) - jax.nn.softplus(margin)
        return log_fraction - excess / (1 + rise * jax.nn.sigmoid(margin + rise))

    # The rise u has u·eᵘ ≤ reach·eᵛᵃˡᵘᵉ, so it is at most the log1p of that.
    highest_rise = jax.nn.softplus(jnp.log(reach) + value)
    start = jnp.minimum(jnp.log(highest_rise / reach), 0)
    return jnp.where(moves, jnp.exp(jax.lax.fori_loop(0, NEWTON_STEPS, newton, start)), 1)


def _logistic_bend(value: jax.Array, fraction: jax.Array) -> jax.Array:
    slope = -jnp.expm1(-value)
    return divide(fraction * jnp.maximum(1 - fraction * slope, 0), slope)


LOSSES = {
    "hinge": Loss(
        fraction=lambda value, gain: divide(value, jnp.maximum(value, gain)),
        # The hinge has no curvature of its own. This is that of half its square.
        bend=lambda value, fraction: jnp.sign(value),
    ),
    "logistic": Loss(_logistic_fraction, _logistic_bend),
    "squared": Loss(
        fraction=lambda value, gain: divide(2 * value, 2 * value + gain),
        bend=lambda value, fraction: divide(1, 2 * value),
    ),
}


def named_loss(loss: LossName) -> Loss:
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f'loss must be "hinge", "logistic" or "squared", got {loss!r}')
    return LOSSES[loss]
