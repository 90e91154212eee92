"""The level `θ` at which `Σ w·max(b − θ, 0)` equals a given mass.

It is the one equation behind the ℓ1 ball, the simplex and the ℓ∞ penalty.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adaprox.core.precision import divide
from adaprox.solvers.coordinate_group import Group
from adaprox.solvers.reductions import MAX, SUM

# Each Newton pass divides (excess mass × slope) by 4 or more, so the range of a float64 problem
# is spent long before this. Typical inputs take 3 to 15.
MAX_PASSES = 256


class WaterLevel(NamedTuple):
    """`θ = pivot − depth`, where `pivot` is the lowest breakpoint above `θ`.

    Kept in two parts, `b − θ` is a sum of non-negative terms, and is accurate even when the
    breakpoints are 10⁸ times the mass.
    """

    pivot: jax.Array
    depth: jax.Array

    def height(self, breakpoint: jax.Array) -> jax.Array:
        """`max(b − θ, 0)`."""
        return jnp.where(breakpoint < self.pivot, 0, (breakpoint - self.pivot) + self.depth)


def water_level(group: Group, mass: jax.Array) -> WaterLevel:
    """Solve for a group of breakpoints `b` and weights `w ≥ 0`."""
    fixed = group.derive(lambda b, w: (jnp.where(w > 0, b, -jnp.inf), w)).frozen()
    pivot, *found = _search(fixed, jax.lax.stop_gradient(mass))
    pivot = jnp.where(jnp.isfinite(pivot), pivot, 0)
    # With the active set known the equation is linear: differentiating this solve of it is
    # implicit differentiation, and no derivative passes through the search.
    held, slope = map(_known_as, _above(group, pivot), found)
    return WaterLevel(pivot, divide(jnp.where(held > mass, 0, mass - held), slope))


@jax.custom_jvp
def _known_as(formula: jax.Array, value: jax.Array) -> jax.Array:
    """`formula`, whose `value` is at hand: only a derivative pays for working it out."""
    return value


_known_as.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


def _above(group: Group, pivot: jax.Array) -> tuple[jax.Array, ...]:
    """The mass held above `pivot`, and the rate at which it grows as the level falls."""

    def terms(b: jax.Array, w: jax.Array) -> tuple[jax.Array, ...]:
        return w * jnp.where(b < pivot, 0, b - pivot), jnp.where(b < pivot, 0, w)

    return group.reduce(terms, SUM, SUM)


def _search(group: Group, mass: jax.Array) -> tuple[jax.Array, ...]:
    """The pivot and what lies `_above` it: Newton's method from below, from breakpoint to
    breakpoint."""
    eps = jnp.finfo(mass.dtype).eps
    # No single coordinate can hold more than the whole mass.
    top, floor = group.reduce(lambda b, w: (b, b - divide(mass * (1 + 4 * eps), w)), MAX, MAX)

    def advance(carry: Any) -> Any:
        passes, level, rise, pivot, held, _ = carry
        lowest = group.min(lambda b, w: jnp.where((b - level >= rise) & (b > pivot), b, jnp.inf))
        pivot = jnp.where(held > mass, jnp.minimum(lowest, top), pivot)
        held, slope = _above(group, pivot)
        # A little short, since no pass could bring back a level that rounding took past the root.
        return passes + 1, pivot, divide((held - mass) * (1 - 64 * eps), slope), pivot, held, slope

    def unfinished(carry: Any) -> jax.Array:
        passes, *_, held, _ = carry
        return jnp.any(held > mass) & (passes < MAX_PASSES)

    endless = jnp.full_like(floor, jnp.inf)
    begun = jnp.int32(0), floor, -4 * eps * abs(floor), -endless, endless, endless
    return jax.lax.while_loop(unfinished, advance, begun)[3:]
