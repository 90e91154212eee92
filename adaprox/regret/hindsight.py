"""The minimiser of a convex function, smooth or not, with a penalty and a constraint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adaprox.core.precision import PyTree, widen
from adaprox.core.tree_norms import max_norm
from adaprox.geometry.combined_terms import Geometry
from adaprox.geometry.exact_solve import euclidean_step
from adaprox.geometry.proximal_step import project, proximal_step
from adaprox.geometry.to_updates import to_updates
from adaprox.metrics.average_of_squares import accumulate_moving_average
from adaprox.rules.momentum import momentum
from adaprox.rules.precondition import precondition

STEPS_IN_A_STAGE = 500


class Iterate(NamedTuple):
    point: PyTree
    objective: jax.Array


def minimise(
    loss: Callable[[PyTree], jax.Array], geometry: Geometry, start: PyTree, stages: int
) -> PyTree:
    """The best feasible point seen in `stages` restarts of proximal Adam.

    Each stage starts from the best point so far, with a rate that follows the distance that the
    last one covered. So no scale need be known, and the steps shrink geometrically into a kink.
    """

    def stage(carry: Any, _: None) -> tuple[Any, None]:
        first, rate = carry
        optimizer = optax.chain(
            accumulate_moving_average(0.99, delta=0),
            momentum(0.97),
            precondition(lambda step: rate * (1 - step / STEPS_IN_A_STAGE)),
            proximal_step(geometry.penalties),
            project(geometry.constraints),
            to_updates(),
        )

        def step(carry: Any, _: None) -> tuple[Any, None]:
            best, point, state = carry
            value, gradient = jax.value_and_grad(loss)(point)
            here = Iterate(point, value + geometry.value(point))
            best = optax.tree.where(here.objective < best.objective, here, best)
            updates, state = optimizer.update(optax.tree.conj(gradient), state, point)
            return (best, optax.apply_updates(point, updates), state), None

        begun = first, first.point, optimizer.init(first.point)
        (best, _, _), _ = jax.lax.scan(step, begun, length=STEPS_IN_A_STAGE)
        covered = max_norm(optax.tree.sub(best.point, first.point))
        return (best, jnp.clip(covered / 10, rate / 3, 10 * rate)), None

    start = widen(start)
    start = euclidean_step(Geometry(constraints=geometry.constraints), start, 1)
    first = Iterate(start, loss(start) + geometry.value(start))
    (best, _), _ = jax.lax.scan(stage, (first, jnp.maximum(max_norm(start), 1)), length=stages)
    return best.point
