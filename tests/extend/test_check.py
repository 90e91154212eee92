"""`check` finds each kind of fault, and passes the built-in terms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
import pytest

import adaprox
from adaprox import extend


class EuclideanBall(extend.Constraint):
    def project(self, point, metric):
        return optax.projections.projection_l2_ball(point, 1.0)


class DividesByTheMetric(extend.Penalty):
    def prox(self, point, metric, strength):
        return jax.tree.map(lambda v, h, s: v - s / h, point, metric, strength)


class Unshiftable(extend.Diagonal):
    def shift(self, amount):
        return self


class Counted(NamedTuple):
    count: jax.Array


def metric(init=lambda params: (), accumulate=lambda state, gradients: state, kind=extend.Diagonal):
    class Faulty(extend.Accumulator):
        def init(self, params):
            return init(params)

        def accumulate(self, state, gradients, **extra):
            return accumulate(state, gradients)

        def metric(self, state, like):
            return kind(optax.tree.ones_like(like))

    return Faulty()


class Remembered(NamedTuple):
    count: jax.Array
    point: optax.Params


class NeverRebases(extend.Rule):
    def init(self, params):
        return Remembered(jnp.zeros((), jnp.int32), jax.tree.map(jnp.copy, params))

    def propose(self, state, measured, params, rate):
        point = jax.tree.map(
            lambda v, x, g: (v + x) / 2 - g, state.point, params, measured.direction
        )
        rates = extend.StepRates(state.count, rate, rate)
        proposal = extend.proposal_for(measured, point, optax.tree.sub(point, params), rates)
        return proposal, Remembered(state.count + 1, point)


def running_log(state, gradients):
    return jax.tree.map(lambda total, g: total + jnp.log(abs(g)), state, gradients)


FAULTS = {
    "a better point lies beside": EuclideanBall(),
    "where the metric is 0": DividesByTheMetric(0.1),
    "is not H . I": metric(kind=Unshiftable),
    "init must copy": metric(init=lambda params: params),
    "changes its shapes or its dtypes": metric(lambda params: jnp.int32(0), lambda n, g: n + 0.5),
    "neither a NamedTuple nor a full array": metric(init=lambda params: jnp.zeros(0)),
    "two fields of the state are named count": metric(init=lambda params: Counted(jnp.zeros(()))),
    "size 0 give": metric(optax.tree.zeros_like, running_log),
    "has no `rebased`": NeverRebases(0.1),
    "is in bfloat16": optax.sgd(0.1, momentum=0.9),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    with pytest.raises(AssertionError, match=message):
        extend.check(FAULTS[message])


@pytest.mark.parametrize(
    "term",
    [adaprox.top_k(0.5), adaprox.l1(0.1), adaprox.group_linf(0.1), adaprox.l1_ball(1.0)],
    ids=lambda term: term.name,
)
def test_a_built_in_term_passes(term):
    assert extend.check(term) is None


@pytest.mark.quick
def test_what_is_no_piece_is_refused():
    with pytest.raises(TypeError, match="check takes an Accumulator"):
        extend.check(adaprox.adam)
