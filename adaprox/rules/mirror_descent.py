"""Mirror descent: step from the current weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adaprox.core.handoff import Measured, Proposal, StepRates
from adaprox.core.precision import PyTree, scale
from adaprox.rules.rule import Rule, proposal_for


class MirrorDescentState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]


class MirrorDescent(Rule):
    """`v_t = x_t − η_t H_t⁻¹ g_t`, with the penalty weighted by `η_t`."""

    def init(self, params: PyTree) -> MirrorDescentState:
        return MirrorDescentState(jnp.zeros((), jnp.int32))

    def propose(
        self, state: MirrorDescentState, measured: Measured, params: PyTree, rate: jax.Array
    ) -> tuple[Proposal, MirrorDescentState]:
        step = scale(-rate, measured.metric.solve(measured.direction))
        point = optax.tree.add(params, step)
        proposal = proposal_for(measured, point, step, StepRates(state.count, rate, rate))
        return proposal, MirrorDescentState(jnp.asarray(optax.safe_increment(state.count)))
