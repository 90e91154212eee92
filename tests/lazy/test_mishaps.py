"""Pretrained rows, bad batches and edits on the lazy path."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import adaprox

pytestmark = pytest.mark.quick

TINY = adaprox.l1(1e-8)


@pytest.mark.parametrize("name", ["adagrad", "adagrad_da", "ftrl_proximal"])
@pytest.mark.parametrize(
    "penalty", [TINY, adaprox.elastic_net(1e-8, 1e-8), adaprox.group_linf(1e-8)]
)
def test_a_penalty_spares_the_rows_that_have_had_no_gradient(name, penalty):
    optimizer = getattr(adaprox.lazy, name)(0.1, penalty=penalty)
    state = optimizer.update(optimizer.init(jnp.full((3, 2), 0.5)), np.array([0]), np.eye(2)[:1])
    assert_allclose(optimizer.materialize(state), [[0.4, 0.5], [0.5, 0.5], [0.5, 0.5]], rtol=1e-6)


@pytest.mark.parametrize("name", ["adagrad", "ftrl_proximal", "ogd"])
def test_a_bad_batch_is_skipped_and_counted(name):
    lazy, adam = getattr(adaprox.lazy, name)(0.1, penalty=adaprox.l1(0.01)), optax.adam(0.1)
    step = lazy.step_with(adam, lambda rows, b, y: (rows.sum() + b - y) ** 2, skip_nonfinite=True)

    def train(targets):
        carry = lazy.init(jnp.zeros((4, 2))), jnp.zeros(()), adam.init(jnp.zeros(()))
        return jax.lax.scan(
            lambda c, y: step(c, jnp.array([0, 2, -1]), y), carry, jnp.array(targets)
        )[0]

    (state, *dense), (clean, *expected) = train([1, np.nan, 2, np.inf]), train([1.0, 2])
    assert (state.skipped, clean.skipped) == (2, 0)
    chex.assert_trees_all_equal((state[:2], dense), (clean[:2], expected))


@pytest.mark.parametrize("name", ["adagrad", "adagrad_da", "ftrl_proximal", "ogd"])
def test_a_lazy_rebase_equals_the_dense_one(name):
    keys = {"penalty": adaprox.l1(0.05)} | ({} if name == "ogd" else {"delta": 0.5})
    lazy, dense = (getattr(module, name)(0.1, **keys) for module in (adaprox.lazy, adaprox))
    x = jnp.ones(3)
    state, dense_state = lazy.init(x), dense.init(x)
    for row in 0, 1, None, 0, 2:
        if row is None:
            x = jnp.array([5.0, -4, 3])
            state, dense_state = lazy.rebase(state, x), adaprox.rebase(dense_state, x)
        else:
            updates, dense_state = dense.update(jnp.eye(3)[row], dense_state, x)
            x, state = x + updates, lazy.update(state, np.array([row]), np.ones(1))
        assert_allclose(lazy.materialize(state), x, rtol=1e-6)
    with pytest.raises(TypeError, match=r"optimizer\.rebase"):
        adaprox.rebase(state, x)


def test_skips_are_counted_past_what_bfloat16_holds():
    lazy, sgd = adaprox.lazy.adagrad(0.1), optax.sgd(0.1)
    step = lazy.step_with(sgd, lambda rows, _: rows.sum() * jnp.nan, skip_nonfinite=True)
    carry = lazy.init(jnp.zeros(4, jnp.bfloat16)), None, sgd.init(None)
    (state, *_), _ = jax.lax.scan(lambda c, _: step(c, jnp.array([0])), carry, length=300)
    assert state.skipped == 300 and not state.blank_row.any()
