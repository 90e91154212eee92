"""The pieces that add a penalty or a constraint to the step."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adaprox.core.first_step import if_first
from adaprox.core.handoff import Proposal
from adaprox.core.masks import leaf_name, map_selected
from adaprox.core.metric import Diagonal, Uniform
from adaprox.core.precision import PyTree, RunningTotal, real_dtype, root, value_at, widen
from adaprox.core.trained_leaves import merge, on_trained_leaves
from adaprox.geometry.apply_terms import for_weights
from adaprox.geometry.centers import needs_start, started_at
from adaprox.geometry.combined_terms import Geometry, penalties_in, selected_by
from adaprox.geometry.fair_start import with_fair_start
from adaprox.geometry.idle_weights import with_penalties
from adaprox.geometry.penalties import Penalties
from adaprox.geometry.sets.budgets.budget import Budget
from adaprox.geometry.sets.budgets.top_k import TopK
from adaprox.geometry.terms import Constraint, Constraints, Penalty

REFIT_EVERY = 16  # steps, for a set that starts from its last answer; at first it is every step


class ProximalStepState(NamedTuple):
    dues: tuple[RunningTotal, ...]  # checkpoints have this key for `scheduled_totals`

    @property
    def scheduled_totals(self) -> tuple[RunningTotal, ...]:
        """`Σ η_s λ_s`, for each strength that follows a schedule."""
        return self.dues

    def rebased(self, weights_like: Callable[[PyTree], PyTree]) -> "ProximalStepState":
        return ProximalStepState(optax.tree.zeros_like(self.scheduled_totals))


class WarmStarts(NamedTuple):
    of_sets: tuple[PyTree, ...]  # such as a format's scales; None for a set that keeps nothing

    def rebased(self, weights_like: Callable[[PyTree], PyTree]) -> "WarmStarts":
        return optax.tree.zeros_like(self)


class CenteredState(NamedTuple):
    center: PyTree  # the weights before the first step
    inner: Any


def schedules_of(penalty: Penalties) -> list[optax.Schedule]:
    return list(
        filter(callable, jax.tree.leaves([term.strength for term in penalties_in(penalty)]))
    )


def weighted(
    penalty: Penalties, weight: jax.Array, scheduled: list[jax.Array]
) -> tuple[Penalty, ...]:
    """Fixed strengths times `weight`, and in each schedule's place its entry in `scheduled`."""
    remaining = iter(scheduled)

    def weigh(strength: Any) -> jax.Array:
        if callable(strength):
            return next(remaining)
        return weight * jnp.asarray(strength, weight.dtype)

    return tuple(
        term.map_numbers(lambda s: jax.tree.map(weigh, s)) for term in penalties_in(penalty)
    )


def proximal_step(penalty: Penalties) -> optax.GradientTransformationExtraArgs:
    """Add a penalty to the step, weighted as the rule says and solved in the chain's metric.

    A strength that follows a schedule is paid round by round, as `η_t λ_t`. Under Adam's
    metric or AdaGrad's, it does not erase the weights that have had no gradient.

    Args:
        penalty: for example `adaprox.l1(1e-4)`. None adds nothing.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> sgd = adaprox.constant_metric(), adaprox.precondition(1.0)
        >>> piece = adaprox.proximal_step(adaprox.l1(1.0))
        >>> opt, x = optax.chain(*sgd, piece, adaprox.to_updates()), jnp.ones(2)
        >>> print(x + opt.update(jnp.array([0.5, -1.0]), opt.init(x), x)[0])
        [0. 1.]
    """
    Geometry().including(penalty)
    if any(map(needs_start, penalties_in(penalty))):
        return _centered(
            lambda start: _penalize(tuple(started_at(p, start) for p in penalties_in(penalty)))
        )
    return _penalize(penalty)


def _penalize(penalty: Penalties) -> optax.GradientTransformationExtraArgs:
    schedules = schedules_of(penalty)

    def init(params: PyTree) -> ProximalStepState:
        for term in penalties_in(penalty):
            term.check_fit(params)
        shapes = (jnp.shape(schedule(jnp.int32(0))) for schedule in schedules)
        return ProximalStepState(tuple(RunningTotal.zero(real_dtype(params), s) for s in shapes))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[Any, ProximalStepState]:
        proposal = unsolved(updates, "proximal_step")
        rates = proposal.rates
        rate, share = rates.learning_rate, rates.history_share
        now = [rate * value_at(schedule, rates.count, rate.dtype) for schedule in schedules]
        past = state.scheduled_totals
        if rates.latent is not None:
            past, share = tuple(total.faded(rates.latent) for total in past), jnp.ones_like(rate)
        totals = tuple(map(RunningTotal.add, past, now))
        scheduled = now if share is None else [share * total.value for total in totals]
        terms = weighted(penalty, rates.penalty_weight, scheduled)
        return with_penalties(proposal, terms, params), ProximalStepState(totals)

    return on_trained_leaves(init, update)


def project(constraint: Constraints) -> optax.GradientTransformationExtraArgs:
    """Confine the step to a set, in the chain's metric and jointly with its penalty.

    A wrapper that keeps the weights in fewer bits, as `with_master_weights` does, passes `update`
    those weights by their paths, as the keyword argument `stored_as`.

    Args:
        constraint: for example `adaprox.l1_ball(10)`, or a tuple of them. None confines nothing.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> sgd = adaprox.constant_metric(), adaprox.precondition(1.0)
        >>> piece = adaprox.project(adaprox.box(0, 1))
        >>> opt, x = optax.chain(*sgd, piece, adaprox.to_updates()), jnp.ones(2)
        >>> print(x + opt.update(jnp.array([0.5, -1.0]), opt.init(x), x)[0])
        [0.5 1. ]
    """
    sets = Geometry().including(constraint=constraint).constraints
    if any(map(needs_start, sets)):
        return _centered(lambda start: _confine(tuple(started_at(each, start) for each in sets)))
    return _confine(sets)


def _confine(sets: tuple[Constraint, ...]) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> optax.EmptyState | WarmStarts:
        for each in sets:
            each.check_fit(params)
        starts = tuple(each.cold_start(params) for each in sets)
        return optax.EmptyState() if all(x is None for x in starts) else WarmStarts(starts)

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        stored_as: dict[str, jax.Array] | None = None,
        **extra: Any,
    ) -> tuple[Any, Any]:
        proposal = unsolved(updates, "project")
        rates, narrow = proposal.rates, stored_as or {}
        stored = jax.tree.map_with_path(lambda path, x: narrow.get(leaf_name(path), x), params)
        if rates.latent is None and rates.history_share is None:
            refuse_frozen_weights(sets)
        now = []
        for each in sets:
            current = for_weights(each.at_step(rates.count), stored)
            if isinstance(current, TopK):  # its layers compete
                proposal, current = with_fair_start(proposal, current, params)
            now.append(current)
        if isinstance(state, WarmStarts) and isinstance(proposal.metric, Diagonal):
            now, state = _warm_started(now, state, proposal, proposal.metric, params)
        return replace(proposal, geometry=proposal.geometry.including(None, tuple(now))), state

    return on_trained_leaves(init, update)


def _warm_started(
    sets: list[Constraint],
    last: WarmStarts,
    proposal: Proposal[Geometry],
    metric: Diagonal,
    params: PyTree,
) -> tuple[list[Constraint], WarmStarts]:
    def aim() -> tuple[PyTree, PyTree]:
        """The point after its penalty. Under a budget, only the weights kept have a say."""
        entries = metric.entries
        if not (proposal.geometry.terms or proposal.history is None or isinstance(metric, Uniform)):
            # Only its proportions matter here, and XLA would store the metric itself in each step.
            entries = jax.tree.map(lambda x: root(abs(x)), merge(proposal.history, entries))
        if budgets := [each for each in sets if isinstance(each, Budget)]:
            pruned = selected_by(budgets, params, params)
            of_kept = map_selected(lambda _, x, h: jnp.where(x == 0, 0, h), pruned, entries)
            entries = merge(of_kept, entries)
        return proposal.geometry.solve(proposal.point, metric), entries

    count = proposal.rates.count
    is_due = (count < REFIT_EVERY) | (count % REFIT_EVERY == 0) | proposal.is_restart
    pairs = zip(sets, last.of_sets, strict=True)
    warm, starts = zip(*(each.warm_started(own, aim, is_due) for each, own in pairs), strict=True)
    return list(warm), WarmStarts(starts)


def refuse_frozen_weights(sets: tuple[Constraint, ...]) -> None:
    """For a step that forgets all that it rounds away."""
    for each in sets:
        if each.is_grid:
            raise ValueError(
                f"{each.name} needs a latent copy, or no step would reach the next level: use "
                "adam, adamw or proximal, and leave latent= at its default or give a value near 1"
            )


def _centered(
    piece_about: Callable[[PyTree], optax.GradientTransformationExtraArgs],
) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> CenteredState:
        # A copy, since a state that aliases the parameters cannot be donated with them.
        center = jax.tree.map(jnp.copy, widen(params))
        return CenteredState(center, piece_about(center).init(params))

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple[Any, Any]:
        is_first = unsolved(updates, "a centred term").rates.count == 0
        center = if_first(is_first, lambda: widen(params), state.center)
        proposal, inner = piece_about(center).update(updates, state.inner, params, **extra)
        return proposal, CenteredState(center, inner)

    return on_trained_leaves(init, update)


def unsolved(updates: object, piece: str) -> Proposal[Geometry]:
    proposal: Proposal[Geometry] = Proposal.received(updates, piece)
    if proposal.metric is None:
        raise TypeError(f"{piece} must come before solve_iteratively in the chain")
    return proposal
