"""Proximal steps of norms, and projections onto their balls, in a diagonal metric.

Each takes a group of `(v, h)`, the point and the metric, and returns the answer as a formula
in those two. An `h` of 0 stands for the limit from above.
"""

import jax
import jax.numpy as jnp

from adaprox.core.precision import divide, root
from adaprox.solvers.coordinate_group import Formula, Group, Solver
from adaprox.solvers.reductions import FIRST, MAX, MIN, SUM
from adaprox.solvers.secular import lower_bound, secular_root
from adaprox.solvers.water_filling import water_level

# A ball aims this far inside, so that its answer is feasible however its norm is summed.
ROUNDINGS_SHORT = 16


@jax.jit
def soft_threshold(v: jax.Array, h: jax.Array, strength: jax.Array) -> jax.Array:
    """The step of `strength·|x|`, coordinate by coordinate."""
    threshold = divide(strength, h, by_zero=jnp.where(strength > 0, jnp.inf, 0))
    return jnp.where(abs(v) < threshold, 0, v - jnp.sign(v) * threshold)


def shrink_l2(group: Group, strength: jax.Array) -> Formula:
    """The step of `strength·‖x‖₂`."""

    def survey(v: jax.Array, h: jax.Array) -> tuple[jax.Array, ...]:
        floor = lower_bound(h * v, strength, h)
        return divide(h * v, strength) ** 2, v * v, divide(v * v, h), floor

    pull, squares, decline, floor = group.reduce(survey, SUM, SUM, SUM, MAX)
    # The unknown is the answer's norm. This guess is exact in an even metric, and to first order
    # in the strength, which in a training step is small.
    guess = root(squares) - strength * divide(decline, squares)
    guess = jnp.where(jnp.isfinite(guess), jnp.maximum(guess, floor), floor)
    norm = secular_root(group.derive(lambda v, h: (v, h, strength, h)), 1, pull > 1, floor, guess)
    return lambda v, h: v * divide(h * norm, h * norm + strength, by_zero=1)


def shrink_linf(group: Group, strength: jax.Array) -> Formula:
    """The step of `strength·‖x‖∞`."""
    level = water_level(group.derive(lambda v, h: (abs(v), h)), strength)
    vanishes = group.sum(lambda v, h: h * abs(v)) <= strength
    cap = jnp.where(vanishes, 0, jnp.maximum(level.pivot - level.depth, 0))
    return lambda v, h: jnp.where((strength == 0) | (abs(v) < cap), v, jnp.sign(v) * cap)


def project_l2_ball(group: Group, radius: jax.Array) -> Formula:
    """`h·v/(h + θ)`. Coordinates with no weight give way first, as in `_weightless_first`."""
    aim = radius * (1 - ROUNDINGS_SHORT / 2 * jnp.finfo(radius.dtype).eps)

    def survey(v: jax.Array, h: jax.Array) -> tuple[jax.Array, ...]:
        free, weighed = jnp.where(h > 0, 0, v * v), jnp.where(h > 0, v * v, 0)
        return free, weighed, divide(weighed, h), lower_bound(h * v * divide(1, aim), h, 1)

    free, spent, decline, floor = group.reduce(survey, SUM, SUM, SUM, MAX)
    inside = (free + spent <= radius**2) & (radius > 0)
    aim = jnp.where(inside, 1, aim)  # or an infinite radius would make the derivative NaN
    outside = ~inside & (radius > 0) & (spent > aim**2)
    guess = divide(spent, decline) * (divide(root(spent), aim) - 1)  # Newton's step from 0
    guess = jnp.where(jnp.isfinite(guess), jnp.maximum(guess, floor), floor)
    shift = secular_root(group.derive(lambda v, h: (v, h, h, 1)), aim, outside, floor, guess)
    left = jnp.where(inside, 1, root(divide(jnp.maximum(aim**2 - spent, 0), free)))
    return lambda v, h: v * jnp.where(radius > 0, divide(h, h + shift, left), 0)


def project_sphere(group: Group, radius: jax.Array) -> Formula:
    """`h·v/(h + θ)` with `θ > −min h`, for a numbered group.

    If that falls short of the radius, the coordinates of the least `h` make up the rest: along
    `v`, or the first of them if it is 0 there.
    """
    least = group.min(lambda v, h, index: h)

    def survey(v: jax.Array, h: jax.Array, index: jax.Array) -> tuple[jax.Array, ...]:
        z, offset = divide(h * v, radius), h - least
        return divide(z, offset) ** 2, jnp.where(h == least, v * v, 0), lower_bound(z, offset, 1)

    reached, lightest, floor = group.reduce(survey, SUM, SUM, MAX)
    has_root = (floor > 0) | (reached > 1)
    # Between training steps the point is near the sphere, where θ is near 0.
    terms = group.derive(lambda v, h, index: (v, h, h - least, 1))
    shift = secular_root(terms, radius, has_root, floor, jnp.maximum(floor, least))
    rest = jnp.where(has_root, 0, radius * root(jnp.maximum(1 - reached, 0)))
    [first] = group.reduce(
        lambda v, h, index: [jnp.where(h == least, index, FIRST.neutral).astype(index.dtype)], FIRST
    )

    def answer(v: jax.Array, h: jax.Array, index: jax.Array) -> jax.Array:
        direction = divide(v, root(lightest), by_zero=(index == first).astype(v.dtype))
        x = divide(h * v, h - least + shift) + jnp.where(h == least, rest * direction, 0)
        return jnp.where(radius > 0, x, 0)

    return answer


def project_l1_ball(group: Group, radius: jax.Array) -> Formula:
    def onto_sphere(group: Group, radius: jax.Array) -> Formula:
        size = _fill(group.derive(lambda v, h: (abs(v), h)), radius)
        return lambda v, h: jnp.sign(v) * size(abs(v), h)

    total, *spending = _costs(group, jnp.abs)
    inside = (total <= radius) & (radius > 0)
    aim = radius * (1 - ROUNDINGS_SHORT * jnp.finfo(radius.dtype).eps)
    aim = jnp.where(jnp.isinf(aim), 1, aim)  # all is inside, and the derivative must not be NaN
    moved = _weightless_first(group, aim, spending, lambda v: v, onto_sphere)
    return lambda v, h: jnp.where(inside, v, moved(v, h))


def project_simplex(group: Group, total: jax.Array) -> Formula:
    def positive_part(v: jax.Array) -> jax.Array:
        return jnp.maximum(v, 0)

    _, *spending = _costs(group, positive_part)
    return _weightless_first(group, total, spending, positive_part, _fill)


def project_tilted_simplex(group: Group, total: jax.Array) -> Formula:
    """The projection with a linear term added, for a group of `(v, h, slope)`."""
    # A slope that all share changes nothing. Of the weightless coordinates only the cheapest can
    # take any mass, so slopes are measured from theirs.
    cheapest, lowest = group.reduce(
        lambda v, h, slope: (jnp.where(h == 0, slope, jnp.inf), slope), MIN, MIN
    )
    base = jnp.where(jnp.isinf(cheapest), lowest, cheapest)

    def tilt(v: jax.Array, h: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        barred = (h == 0) & (slope > base)  # a point at 0 with weight keeps it at 0
        return jnp.where(barred, 0, v - divide(slope - base, h)), jnp.where(barred, 1, h)

    answer = project_simplex(group.derive(tilt), total)
    return lambda v, h, slope: answer(*tilt(v, h, slope))


def _fill(group: Group, total: jax.Array) -> Formula:
    """`max(v − θ/h, 0)`, with the `θ` that makes it sum to `total`."""
    level = water_level(group.derive(lambda v, h: (_product(h, v), divide(1, h))), total)
    return lambda v, h: divide(1, h) * level.height(_product(h, v))


def _product(h: jax.Array, v: jax.Array) -> jax.Array:
    """`h·v`, rounded alike in every pass: the `where` stops its fusing into a later sum."""
    return jnp.where(h == 0, 0, h * v)


def _costs(group: Group, cost: Formula) -> tuple[jax.Array, ...]:
    """The cost of all coordinates and of those with weight in the metric; the least weight."""
    return group.reduce(lambda v, h: (cost(v), jnp.where(h > 0, cost(v), 0), h), SUM, SUM, MIN)


def _weightless_first(
    group: Group, budget: jax.Array, spending: list[jax.Array], at_rest: Formula, solve: Solver
) -> Formula:
    """Solve `Σ cost(x) = budget` where some coordinates may have no weight in the metric.

    Those move for free. If that is enough, they share what the others leave, as in the
    Euclidean metric. If not, they go to 0 and the others move.
    """
    spent, lightest = spending
    enough = (lightest == 0) & (spent <= budget)

    def movers(v: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        return v, jnp.where(enough, (h == 0).astype(h.dtype), h)

    moved = solve(group.derive(movers), jnp.where(enough, budget - spent, budget))
    return lambda v, h: jnp.where(enough & (h > 0), at_rest(v), moved(*movers(v, h)))
