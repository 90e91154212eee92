"""Proximal steps of norms, and projections onto their balls, in a diagonal metric.

Each takes a group of `(v, h)`, the point and the metric, and returns the leaves of the answer.
An `h` of 0 stands for the limit from above.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from adaprox.core.precision import divide, root
from adaprox.solvers.group import Formula, Group
from adaprox.solvers.secular import secular_root
from adaprox.solvers.water_level import water_level

Solver = Callable[[Group, jax.Array], list[jax.Array]]


def soft_threshold(v: jax.Array, h: jax.Array, strength: jax.Array) -> jax.Array:
    """The step of `strength·|x|`, coordinate by coordinate."""
    threshold = divide(strength, h, by_zero=jnp.where(strength > 0, jnp.inf, 0))
    return jnp.where(abs(v) < threshold, 0, v - jnp.sign(v) * threshold)


def shrink_l2(group: Group, strength: jax.Array) -> list[jax.Array]:
    """The step of `strength·‖x‖₂`."""
    survives = group.sum(lambda v, h: divide(h * v, strength) ** 2) > 1
    norm = secular_root(group.derive(lambda v, h: (h * v, strength, h)), survives)
    return group.map(lambda v, h: v * divide(h * norm, h * norm + strength, by_zero=1))


def shrink_linf(group: Group, strength: jax.Array) -> list[jax.Array]:
    """The step of `strength·‖x‖∞`."""
    level = water_level(group.derive(lambda v, h: (abs(v), h)), strength)
    vanishes = group.sum(lambda v, h: h * abs(v)) <= strength
    cap = jnp.where(vanishes, 0, jnp.maximum(level.pivot - level.depth, 0))
    return group.map(lambda v, h: jnp.where((strength == 0) | (abs(v) < cap), v, jnp.sign(v) * cap))


def project_l2_ball(group: Group, radius: jax.Array) -> list[jax.Array]:
    def onto_sphere(group: Group, squared_radius: jax.Array) -> list[jax.Array]:
        radius = root(squared_radius)
        scaled = group.derive(lambda v, h: (divide(h * v, radius), h, jnp.ones_like(radius)))
        outside = (radius > 0) & (group.sum(lambda v, h: jnp.where(h > 0, v * v, 0)) > radius**2)
        shift = secular_root(scaled, outside)
        return group.map(lambda v, h: v * jnp.where(radius > 0, divide(h, h + shift), 0))

    return _project_ball(group, radius**2, jnp.square, onto_sphere)


def project_l1_ball(group: Group, radius: jax.Array) -> list[jax.Array]:
    def onto_sphere(group: Group, radius: jax.Array) -> list[jax.Array]:
        sizes = _fill(group.derive(lambda v, h: (abs(v), h)), radius)
        return group.beside(sizes).map(lambda v, h, size: jnp.sign(v) * size)

    return _project_ball(group, radius, jnp.abs, onto_sphere)


def project_simplex(group: Group, total: jax.Array) -> list[jax.Array]:
    def positive_part(v: jax.Array) -> jax.Array:
        return jnp.maximum(v, 0)

    return _weightless_first(group, total, positive_part, positive_part, _fill)


def project_tilted_simplex(group: Group, total: jax.Array) -> list[jax.Array]:
    """The projection with a linear term added, for a group of `(v, h, slope)`."""
    # A slope that all share changes nothing. Of the weightless coordinates only the cheapest can
    # take any mass, so slopes are measured from theirs.
    cheapest = group.min(lambda v, h, slope: jnp.where(h == 0, slope, jnp.inf))
    base = jnp.where(jnp.isinf(cheapest), group.min(lambda v, h, slope: slope), cheapest)

    def tilt(v: jax.Array, h: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        barred = (h == 0) & (slope > base)  # a point at 0 with weight keeps it at 0
        return jnp.where(barred, 0, v - divide(slope - base, h)), jnp.where(barred, 1, h)

    return project_simplex(group.derive(tilt), total)


def _fill(group: Group, total: jax.Array) -> list[jax.Array]:
    """`max(v − θ/h, 0)`, with the `θ` that makes it sum to `total`."""
    group = group.derive(lambda v, h: (h * v, divide(1, h)))
    level = water_level(group, total)
    return group.map(lambda b, w: w * level.height(b))


def _project_ball(
    group: Group, budget: jax.Array, cost: Formula, onto_sphere: Solver
) -> list[jax.Array]:
    inside = (group.sum(lambda v, h: cost(v)) <= budget) & (budget > 0)
    # Aim a few roundings short, so that the answer is inside however its norm is summed.
    aim = budget * (1 - 16 * jnp.finfo(budget.dtype).eps)
    moved = _weightless_first(group, aim, cost, lambda v: v, onto_sphere)
    return group.beside(moved).map(lambda v, h, x: jnp.where(inside, v, x))


def _weightless_first(
    group: Group, budget: jax.Array, cost: Formula, at_rest: Formula, solve: Solver
) -> list[jax.Array]:
    """Solve `Σ cost(x) = budget` where some coordinates may have no weight in the metric.

    Those move for free. If that is enough, they share what the others leave, as in the
    Euclidean metric. If not, they go to 0 and the others move.
    """
    spent = group.sum(lambda v, h: jnp.where(h > 0, cost(v), 0))
    enough = (group.min(lambda v, h: h) == 0) & (spent <= budget)
    movers = group.derive(lambda v, h: (v, jnp.where(enough, (h == 0).astype(h.dtype), h)))
    moved = solve(movers, jnp.where(enough, budget - spent, budget))
    return group.beside(moved).map(lambda v, h, x: jnp.where(enough & (h > 0), at_rest(v), x))
