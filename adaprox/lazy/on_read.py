"""Lazy dual averaging and FTRL-Proximal: a row's weights are worked out when they are read."""

from typing import Any

import optax

from adaprox.algorithms.recipe import Recipe
from adaprox.geometry.joint import Geometry
from adaprox.geometry.pieces import weighted
from adaprox.geometry.solving import solve_exactly
from adaprox.lazy.rows import RowOptimizer, Split, first_split
from adaprox.rules.rule import Leader


def lazy_leader(recipe: Recipe, rule: Leader) -> RowOptimizer:
    chain = recipe.chain()

    def weights(state: Any) -> Split:
        accumulated, leader, penalised, *_ = state
        metric = recipe.accumulator.metric(accumulated, first_split(leader.memory))
        point, share = rule.point(leader.memory, metric), rule.share(leader)
        dues = [share * total.value for total in penalised.dues]
        penalty = weighted(recipe.penalty, share * leader.rate_sum.value, dues)
        solution = solve_exactly(point, metric, Geometry().including(penalty, recipe.constraint))
        # Before the first round the weights are the user's, feasible or not.
        return optax.tree.where(leader.count > 0, solution, point)

    def update(gradients: Split, state: Any, weights: Any, **extra: Any) -> Any:
        return chain.update(gradients, state, weights, **extra)[1]

    return RowOptimizer(chain.init, weights, update)
