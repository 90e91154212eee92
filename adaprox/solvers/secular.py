"""The `t ≥ 0` at which `‖z / (offset + slope·t)‖₂ = 1`.

It is the one equation behind the ℓ2 ball and the ℓ2 penalty.
"""

from typing import Any

import jax
import jax.numpy as jnp

from adaprox.core.precision import divide
from adaprox.solvers.coordinate_group import Group
from adaprox.solvers.reductions import SUM

# The reciprocal of the norm is concave and nearly linear in t: typical inputs take 1 to 8 passes,
# and the worst still gains half a bit in each.
MAX_PASSES = 256


def lower_bound(z: jax.Array, offset: jax.Array, slope: jax.Array) -> jax.Array:
    """Where one term alone is 1. The root is above this, and from here on no term overflows."""
    return jnp.maximum(divide(abs(z) - offset, slope), 0)


def secular_root(group: Group, outside: jax.Array, floor: jax.Array, guess: jax.Array) -> jax.Array:
    """Solve for a group of `(z, offset, slope)`, in the groups whose norm at 0 is `outside` 1.

    The other groups get 0. `floor` is the largest `lower_bound`, and `guess` is no less.
    """

    def residual(t: jax.Array) -> jax.Array:
        inner = group.derive(lambda z, offset, slope: (jnp.where(outside, z, 0), offset, slope))
        squares = inner.sum(lambda z, offset, slope: divide(z, offset + slope * t) ** 2)
        return jnp.where(outside, jax.lax.rsqrt(jnp.where(outside, squares, 1)) - 1, t)

    floor, guess = jax.lax.stop_gradient([jnp.where(outside, t, 0) for t in (floor, guess)])
    return jax.lax.custom_root(
        residual,
        guess,
        lambda _, start: _newton(group.frozen(), outside, floor, start),
        tangent_solve=lambda linear, y: y / linear(jnp.ones_like(y)),
    )


def _newton(group: Group, outside: jax.Array, floor: jax.Array, start: jax.Array) -> jax.Array:
    """A step from above the root lands below it, and from there the steps only rise."""
    eps = jnp.finfo(start.dtype).eps

    def advance(carry: Any) -> Any:
        passes, t, going = carry

        def terms(z: jax.Array, offset: jax.Array, slope: jax.Array) -> tuple[jax.Array, ...]:
            inverse = divide(1, offset + slope * t)
            square = (z * inverse) ** 2
            return square, square * (slope * inverse)

        squares, decline = group.reduce(terms, SUM, SUM)
        excess = jnp.sqrt(squares) - 1
        going &= jnp.where(passes == 0, abs(excess), excess) > 2 * eps
        new = jnp.maximum(t + divide(squares * excess, decline, by_zero=-t), floor)
        # A step leaves an error of at most 1.5·step²/t, so a short one needs no pass to confirm it.
        return passes + 1, jnp.where(going, new, t), going & (abs(new - t) > eps**0.5 / 2 * t)

    def unfinished(carry: Any) -> jax.Array:
        passes, _, going = carry
        return jnp.any(going) & (passes < MAX_PASSES)

    begun = jnp.int32(0), start, outside
    return jax.lax.while_loop(unfinished, advance, begun)[1]
