import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from adaprox.core.precision import RunningTotal
from tests.reference import run

pytestmark = [pytest.mark.quick, pytest.mark.integration]

GRADIENTS = np.float32(np.random.default_rng(0).normal(size=(15, 3)))
START = np.float32([0.1, -0.05, 0])


@pytest.mark.parametrize(("weighting", "power"), [("uniform", 0), ("linear", 1)])
def test_the_average_is_over_the_points_where_gradients_were_taken(weighting, power):
    optimizer = optax.chain(
        optax.identity(), adaprox.averaged(optax.adam(0.1), weighting=weighting)
    )
    assert_array_equal(adaprox.average_of(optimizer.init(START)), START)
    path, state = run(optimizer, START, GRADIENTS)
    assert_allclose(path, run(optax.adam(0.1), START, GRADIENTS)[0], atol=1e-7)
    expected = np.average(path[:-1], axis=0, weights=np.arange(1, 16) ** power)
    assert_allclose(adaprox.average_of(state), expected, atol=1e-7)


def test_the_average_still_moves_after_four_billion_rounds():
    optimizer, rounds = adaprox.averaged(optax.identity()), 100_000
    state = optimizer.init(jnp.ones(()))._replace(iterates_seen=many_rounds(2**32))
    state = jax.lax.fori_loop(0, rounds, lambda _, s: optimizer.update(0.0, s, 2.0)[1], state)
    assert_allclose(adaprox.average_of(state), 1 + rounds / (2**32 + rounds), rtol=2e-7)


def many_rounds(count):
    return RunningTotal.zero(np.float32).add(float(count))


def fixed_horizon(horizon):
    return adaprox.adagrad(horizon**-0.5, constraint=adaprox.box(-0.1, 0.1))


def test_each_epoch_of_the_doubling_trick_is_a_fresh_run():
    path, _ = run(adaprox.doubling_trick(fixed_horizon, first_horizon=2), START, GRADIENTS)
    for first, horizon in (0, 2), (2, 4), (6, 8):
        fresh, _ = run(fixed_horizon(horizon), START, GRADIENTS[first : first + horizon])
        assert_allclose(path[first : first + horizon], fresh[:-1], atol=1e-7)
    assert abs(path).max() <= np.float32(0.1)


def test_a_long_epoch_ends_on_the_right_round():
    optimizer = adaprox.doubling_trick(fixed_horizon, first_horizon=2.0**32)
    state, horizons = optimizer.init(START)._replace(elapsed=many_rounds(2**32).add(-3)), []
    update = jax.jit(optimizer.update)
    for gradient in GRADIENTS[:4]:
        _, state = update(gradient, state, START)
        horizons.append(float(state.horizon) / 2**32)
    assert horizons == [1, 1, 2, 2]


def test_ftrl_proximal_follows_a_piece_that_replaces_the_metric():
    def raise_both(measured, params):
        metrics = measured.metric.shift(0.5), measured.previous_metric.shift(0.5)
        return dataclasses.replace(measured, metric=metrics[0], previous_metric=metrics[1])

    def weights(*pieces):
        rule = adaprox.precondition(0.1, rule="ftrl_proximal")
        optimizer = optax.chain(
            *pieces, rule, adaprox.proximal_step(adaprox.l1(0.3)), adaprox.to_updates()
        )
        x, *steps = np.float32(np.random.default_rng(0).normal(size=(6, 8)))
        state = optimizer.init(x)
        for gradients in steps:
            updates, state = optimizer.update(gradients, state, x)
            x = optax.apply_updates(x, updates)
        return x

    replaced = weights(
        adaprox.accumulate_squared_gradients(delta=0.25), optax.stateless(raise_both)
    )
    expected = weights(adaprox.accumulate_squared_gradients(delta=0.75))
    np.testing.assert_allclose(replaced, expected, atol=1e-6)
