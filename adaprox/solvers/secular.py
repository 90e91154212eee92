"""The `t ≥ 0` at which `‖z / (offset + slope·t)‖₂ = 1`.

It is the one equation behind the ℓ2 ball and the ℓ2 penalty.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adaprox.core.precision import divide
from adaprox.solvers.group import Group

# The reciprocal of the norm is concave and nearly linear in t: typical inputs take 2 to 8 passes,
# and the worst still gains half a bit in each.
MAX_PASSES = 256


def secular_root(group: Group, outside: jax.Array) -> jax.Array:
    """Solve for a group of `(z, offset, slope)`, in the groups whose norm at 0 is `outside` 1.

    The other groups get 0.
    """
    group = group.derive(lambda z, offset, slope: (jnp.where(outside, z, 0), offset, slope))

    def squared_norm(t: jax.Array) -> jax.Array:
        squares = group.sum(lambda z, offset, slope: divide(z, offset + slope * t) ** 2)
        return jnp.where(outside, squares, 1)

    def residual(t: jax.Array) -> jax.Array:
        return jnp.where(outside, jax.lax.rsqrt(squared_norm(t)) - 1, t)

    def newton_step(t: jax.Array) -> jax.Array:
        def decline(z: jax.Array, offset: jax.Array, slope: jax.Array) -> jax.Array:
            return divide(z, offset + slope * t) ** 2 * divide(slope, offset + slope * t)

        squares = squared_norm(t)
        excess = jnp.sqrt(squares) - 1
        return jnp.where(excess <= 2 * eps, 0, divide(squares * excess, group.sum(decline)))

    def unfinished(carry: Any) -> jax.Array:
        passes, t, step = carry
        return jnp.any(step > eps * t) & (passes < MAX_PASSES)

    def advance(carry: Any) -> Any:
        passes, t, step = carry
        return passes + 1, t + step, newton_step(t + step)

    def solve(equation: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
        _, t, step = jax.lax.while_loop(
            unfinished, advance, (jnp.int32(0), start, newton_step(start))
        )
        return t + step

    # No single term can exceed 1 at the root. From here on, none overflows.
    start = jnp.maximum(group.max(lambda z, offset, slope: divide(abs(z) - offset, slope)), 0)
    eps = jnp.finfo(start.dtype).eps
    return jax.lax.custom_root(
        residual,
        jax.lax.stop_gradient(start),
        solve,
        tangent_solve=lambda linear, y: y / linear(jnp.ones_like(y)),
    )
