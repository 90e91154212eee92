"""The level `θ` at which `Σ w·max(b − θ, 0)` equals a given mass.

It is the one equation behind the ℓ1 ball, the simplex and the ℓ∞ penalty.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adaprox.core.precision import divide
from adaprox.solvers.group import Group

# Each Newton pass divides (excess mass × slope) by 4 or more, so the range of a float64 problem
# is spent long before this. Typical inputs take 3 to 15.
MAX_PASSES = 256


class Level(NamedTuple):
    """`θ = pivot − depth`, where `pivot` is the lowest breakpoint above `θ`.

    Kept in two parts, `b − θ` is a sum of non-negative terms, and is accurate even when the
    breakpoints are 10⁸ times the mass.
    """

    pivot: jax.Array
    depth: jax.Array

    def height(self, breakpoint: jax.Array) -> jax.Array:
        """`max(b − θ, 0)`."""
        return jnp.where(breakpoint < self.pivot, 0, (breakpoint - self.pivot) + self.depth)


def water_level(group: Group, mass: jax.Array) -> Level:
    """Solve for a group of breakpoints `b` and weights `w ≥ 0`."""
    fixed = group.derive(lambda b, w: jax.lax.stop_gradient((jnp.where(w > 0, b, -jnp.inf), w)))
    pivot = _find_pivot(fixed, jax.lax.stop_gradient(mass))
    pivot = jnp.where(jnp.isfinite(pivot), pivot, 0)
    # With the active set known the equation is linear: differentiating this solve of it is
    # implicit differentiation, and no derivative passes through the search.
    held, slope = _above(group, pivot)
    return Level(pivot, divide(jnp.where(held > mass, 0, mass - held), slope))


def _above(group: Group, pivot: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mass held above `pivot`, and the rate at which it grows as the level falls."""
    held = group.sum(lambda b, w: w * jnp.where(b < pivot, 0, b - pivot))
    return held, group.sum(lambda b, w: jnp.where(b < pivot, 0, w))


def _find_pivot(group: Group, mass: jax.Array) -> jax.Array:
    """Newton's method from below, moved on to the next breakpoint after every pass."""
    eps = jnp.finfo(mass.dtype).eps
    top = group.max(lambda b, w: b)

    def lowest_above(level: jax.Array, passed: jax.Array | float) -> jax.Array:
        # Rounding must never carry the level past the root, where no pass could bring it back.
        safe = level - 4 * eps * jnp.abs(level)
        lowest = group.min(lambda b, w: jnp.where((b >= safe) & (b > passed), b, jnp.inf))
        return jnp.minimum(lowest, top)

    def unfinished(carry: Any) -> jax.Array:
        passes, _, held, _ = carry
        return jnp.any(held > mass) & (passes < MAX_PASSES)

    def advance(carry: Any) -> Any:
        passes, pivot, held, slope = carry
        newton = pivot + divide(held * (1 - 64 * eps) - mass, slope)
        pivot = jnp.where(held > mass, lowest_above(newton, pivot), pivot)
        return passes + 1, pivot, *_above(group, pivot)

    # No single coordinate can hold more than the whole mass.
    first = lowest_above(group.max(lambda b, w: b - divide(mass * (1 + 4 * eps), w)), -jnp.inf)
    return jax.lax.while_loop(unfinished, advance, (jnp.int32(0), first, *_above(group, first)))[1]
