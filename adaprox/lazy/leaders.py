"""Lazy dual averaging and FTRL-Proximal: a row's weights are worked out when they are read."""

from typing import Any

import optax

from adaprox.algorithms.recipe import Recipe
from adaprox.geometry.combined_terms import Geometry
from adaprox.geometry.exact_solve import solve_exactly
from adaprox.geometry.idle_weights import sparing
from adaprox.geometry.proximal_step import weighted
from adaprox.lazy.row_optimizer import RowOptimizer, RowsAndRest, first_rows_and_rest
from adaprox.rules.rule import Leader


def lazy_leader(recipe: Recipe, rule: Leader) -> RowOptimizer:
    chain = recipe.chain()

    def weights(state: Any) -> RowsAndRest:
        accumulated, leader, penalised, *_ = state
        metric = recipe.accumulator.metric(accumulated, first_rows_and_rest(leader.memory))
        point, share = rule.point(leader.memory, metric), rule.share(leader)
        scheduled = [share * total.value for total in penalised.scheduled_totals]
        penalty = weighted(recipe.penalty, share * leader.rate_sum.value, scheduled)
        if (idle := recipe.accumulator.idle(metric)) is not None:
            penalty = tuple(sparing(term, idle, point) for term in penalty)
        solution = solve_exactly(point, metric, Geometry().including(penalty, recipe.constraint))
        # Before the first round the weights are the user's, feasible or not.
        return optax.tree.where(leader.count > 0, solution, point)

    def update(gradients: RowsAndRest, state: Any, weights: Any, **extra: Any) -> Any:
        return chain.update(gradients, state, weights, **extra)[1]

    return RowOptimizer(chain.init, weights, update)
