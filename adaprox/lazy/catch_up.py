"""Lazy mirror descent: a row is caught up, in one step, on the penalty of the rounds it missed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adaprox.algorithms.recipe import Recipe
from adaprox.core.metric import Diagonal
from adaprox.core.precision import PyTree, RunningTotal, divide, real_dtype
from adaprox.geometry.idle_weights import sparing
from adaprox.geometry.joint_step import JointStep
from adaprox.lazy.row_optimizer import HeldState, RowOptimizer, RowsAndRest, holding_weights
from adaprox.metrics.accumulator import IdleRowBehavior


class Clock(NamedTuple):
    """Totals over the rounds so far. Each is None where no penalty needs it."""

    dose: RunningTotal | None  # Σ η, times a scheduled strength, over a uniform metric
    decay: RunningTotal | None  # Σ log(1 + η λ₂/h), for a uniform metric

    def since(self, earlier: "Clock") -> tuple[Any, ...]:
        pairs = zip(self, earlier, strict=True)
        return tuple(now.since(then) if now and then else None for now, then in pairs)


class CatchUpState(NamedTuple):
    held: HeldState
    clock: Clock
    first_round: Clock  # the clock after one round, when a start outside the set has entered it
    last_visit: RowsAndRest  # the clock, for each row

    def rebased(self, weights_like: Callable[[PyTree], PyTree]) -> "CatchUpState":
        return self._replace(last_visit=_stamp(self.clock, self.held.weights))


class CatchUp:
    def __init__(self, recipe: Recipe, on_rows: IdleRowBehavior) -> None:
        self.recipe, self.terms = recipe, JointStep.of(recipe.geometry.terms)
        self.uniform = on_rows is IdleRowBehavior.UNIFORM
        self.dense = holding_weights(recipe.chain())

    def optimizer(self) -> RowOptimizer:
        return RowOptimizer(self.init, self.weights, self.update)

    def init(self, params: RowsAndRest) -> CatchUpState:
        ridge, penalty = self.terms.ridge, self.terms.penalty
        zero = RunningTotal.zero(real_dtype(params))
        clock = Clock(zero if ridge or penalty else None, zero if ridge and self.uniform else None)
        first = jax.tree.map(jnp.copy, clock)
        return CatchUpState(self.dense.init(params), clock, first, _stamp(clock, params))

    def update(
        self, gradients: RowsAndRest, state: CatchUpState, weights: RowsAndRest, **extra: Any
    ) -> CatchUpState:
        count = _count(state)
        held = self.dense.update(gradients, state.held, weights, **extra)
        clock = self._tick(state.clock, count, held)
        first_round = optax.tree.where(count == 0, clock, state.first_round)
        return CatchUpState(held, clock, first_round, _stamp(clock, weights))

    def weights(self, state: CatchUpState) -> RowsAndRest:
        stored, visit = state.held.weights, state.last_visit.rows
        metric = self._metric(state.held)
        rows = stored.rows
        if self.terms.constraint and state.clock.dose:
            # The first round may end on the boundary, so it is not merged with the later ones.
            entry = jax.tree.map(lambda x: jnp.maximum(x, 0), state.first_round.since(visit))
            rows = self._idle(rows, metric, *entry)
            spans = state.clock.since(visit), state.clock.since(state.first_round)
            missed = jax.tree.map(jnp.minimum, *spans)
        else:
            missed = state.clock.since(visit)
        rows = self._idle(rows, metric, *missed)
        return stored._replace(rows=jnp.where(_count(state) > 0, rows, stored.rows))

    def _metric(self, held: HeldState) -> jax.Array:
        metric = self.recipe.accumulator.metric(held.inner[0], held.weights)
        assert isinstance(metric, Diagonal)
        return metric.entries.rows

    def _tick(self, clock: Clock, count: jax.Array, held: HeldState) -> Clock:
        ridge, penalty = self.terms.ridge, self.terms.penalty
        rate = self.recipe.rule.rate(count, held.weights)
        if self.uniform:
            rate = divide(rate, self._metric(held))
        dose, decay = clock
        if dose:
            scheduled = penalty.strength(count) if penalty and callable(penalty.strength) else 1
            dose = dose.add(rate * scheduled)
        if decay and ridge:
            l2 = ridge.strength(count) if callable(ridge.strength) else ridge.strength
            decay = decay.add(jnp.log1p(rate * l2))
        return Clock(dose, decay)

    def _idle(
        self, rows: jax.Array, metric: jax.Array, dose: jax.Array | None, decay: jax.Array | None
    ) -> jax.Array:
        """`rows` after rounds with no gradient, in which the clock gained `dose` and `decay`."""
        ridge, penalty = self.terms.ridge, self.terms.penalty
        h = jnp.ones((), metric.dtype) if self.uniform else metric
        like = RowsAndRest(rows)
        spared = self.recipe.accumulator.idle(Diagonal(RowsAndRest(metric)))
        if ridge and dose is not None and ridge.select(like, like).rows is not None:
            l2 = 1 if callable(ridge.strength) else ridge.spread(ridge.strength, like).rows
            if decay is None:
                rate = self.recipe.rule.rate(jnp.int32(0), rows)
                each_round = jnp.log1p(divide(rate * l2, h, jnp.where(l2 > 0, jnp.inf, 0)))
                decay = jnp.where(dose > 0, divide(dose, rate) * each_round, 0)
            decayed = rows * jnp.exp(-decay).astype(rows.dtype)
            rows = decayed if spared is None else jnp.where(spared.rows, rows, decayed)
            # Earlier rounds' ℓ1 shrinkage has decayed too. In float32, only expm1 sees by how much.
            dose = divide(-jnp.expm1(-decay), l2, by_zero=dose)
            h = jnp.where(l2 > 0, 1, h)
        if penalty:
            strength = 1 if callable(penalty.strength) else penalty.strength
            spread = penalty.spread(strength, like).rows
            penalty = penalty.map_numbers(lambda _: 0 if spread is None else spread * dose)
            penalty = penalty if spared is None else sparing(penalty, spared, like)
        rest = JointStep(penalty=penalty, constraint=self.terms.constraint)
        return rest.solve(RowsAndRest(rows), RowsAndRest(h)).rows


def _count(state: CatchUpState) -> jax.Array:
    return state.held.inner[1].count


def _stamp(clock: Clock, params: RowsAndRest) -> RowsAndRest:
    # Made from the rows, so that it is sharded as they are.
    column = jnp.sum(params.rows, tuple(range(1, params.rows.ndim)), keepdims=True)
    return RowsAndRest(jax.tree.map(lambda x: jnp.full_like(column, x, x.dtype), clock))
