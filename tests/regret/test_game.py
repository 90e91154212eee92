import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from adaprox import regret

pytestmark = pytest.mark.quick

LINEAR = regret.Game(jnp.multiply)


def classification(seed, kind):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(300, 20))
    z *= np.sign(z @ rng.normal(size=20) + 2 * rng.normal(size=300))[:, None]
    return {"tiny": z * 1e-3, "huge": z * 1e3, "uneven": z * np.logspace(-2, 1, 20)}.get(kind, z)


# The tolerance is on the mean loss. The hinge has kinks, at which the solver is slowest.
@pytest.mark.parametrize(
    ("ours", "theirs", "geometry", "tolerance"),
    [
        (lambda m: jax.nn.softplus(-m), lambda m: cp.logistic(-m), False, 1e-7),
        (lambda m: jax.nn.relu(1 - m), lambda m: cp.pos(1 - m), False, 1e-4),
        (lambda m: jax.nn.relu(1 - m), lambda m: cp.pos(1 - m), True, 1e-5),
    ],
)
def test_the_best_in_hindsight_is_that_of_cvxpy(x64, ours, theirs, geometry, tolerance):
    terms = {"penalty": adaprox.l1(0.01), "constraint": adaprox.box(-0.5, 0.5)} if geometry else {}
    game = regret.Game(lambda x, z: ours(z @ x), **terms)

    @jax.jit
    def regret_of_standing_still(examples):
        return game.regret(game.play(optax.set_to_zero(), jnp.zeros(20), examples))[-1]

    for seed, kind in enumerate(["plain", "tiny", "huge", "uneven"]):
        z, x = classification(seed, kind), cp.Variable(20)
        objective = cp.sum(theirs(z @ x)) / 300 + 0.01 * geometry * cp.norm1(x)
        inside = [cp.abs(x) <= 0.5] if geometry else []
        least = cp.Problem(cp.Minimize(objective), inside).solve(cp.CLARABEL)
        assert_allclose(
            regret_of_standing_still(z) / 300, ours(0.0) - least, atol=tolerance, rtol=0
        )


def test_follow_the_leader_is_strongly_convex_ogd_on_quadratics(x64):
    rng = np.random.default_rng(0)
    examples = {"centre": rng.normal(size=(8, 3)), "curvature": rng.uniform(0.1, 3, 8)}
    game = regret.Game(
        lambda x, z: z["curvature"] * jnp.sum((x - z["centre"]) ** 2) / 2,
        curvature=lambda z: z["curvature"],
    )
    leader = game.follow_the_leader(jnp.ones(3), examples, stages=10)
    descent = game.play(adaprox.strongly_convex_ogd(), jnp.ones(3), examples)
    assert_allclose(leader.iterates, descent.iterates, atol=1e-7)  # a minimum is flat to √eps
    assert_allclose(descent.params, np.average(examples["centre"], 0, examples["curvature"]))


def test_follow_the_leader_loses_every_round_unless_it_is_regularised(x64):
    game, gradients = regret.Game(jnp.multiply, constraint=adaprox.box(-1, 1)), np.ones(20)
    gradients[0], gradients[1::2] = 0.5, -1
    bare = game.follow_the_leader(0.0, gradients, stages=1)
    assert_array_equal(bare.losses[1:], 1)
    steadied = game.follow_the_leader(0.0, gradients, regularizer=lambda x: 2 * x**2, stages=10)
    assert_allclose(steadied.iterates[1:], -np.cumsum(gradients)[:-1] / 4, atol=1e-7)


def test_an_adversary_sees_the_round_the_weights_and_its_memory():
    def adversary(t, x, memory):
        return x + t + memory, 10 * memory

    record = LINEAR.play_against(optax.sgd(1.0), 0, adversary, 3, memory=1.0)
    assert_array_equal(record.gradients, [1, 10, 91])
    assert_array_equal(record.iterates, [0, -1, -11])
    assert_array_equal(LINEAR.regret(record, -1), [1, 1, -909])
    assert record.params == -102


def test_the_optimiser_is_given_the_loss_without_the_penalty():
    game = regret.Game(lambda x, z: jax.nn.relu(1 - z * x), penalty=adaprox.l1(2.0))
    record = game.play(adaprox.passive_aggressive(9.0), -1.0, np.ones(2))
    assert_array_equal(record.iterates, [-1, 1])
    assert_array_equal(record.losses, [4, 2])


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: LINEAR.play(optax.sgd(1), 0.0, (np.ones(2), np.ones(3))), "examples"),
        (lambda: LINEAR.play(optax.sgd(1), 0.0, np.ones(0)), "examples"),
        (lambda: LINEAR.play_against(optax.sgd(1), 0.0, max, 0), "rounds"),
        (lambda: LINEAR.play(adaprox.adaptive_ogd(1), 0.0, np.ones(2)), "curvature"),
        (lambda: regret.Game(max, curvature=1.0), "curvature"),
        (lambda: regret.Game(max, penalty=adaprox.l1(lambda t: t)), "schedule"),
        (lambda: regret.tuning("sgd", radius=1, gradient_bound=1, horizon=1), "method"),
        (lambda: regret.tuning("ogd", radius=1, gradient_bound=0, horizon=1), "gradient_bound"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises((TypeError, ValueError), match=name):
        call()
