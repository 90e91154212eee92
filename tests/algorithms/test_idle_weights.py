"""No penalty or budget erases a weight merely because it has had little or no gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox

pytestmark = pytest.mark.quick

TABLE = np.random.default_rng(0).standard_normal((6, 4), "f")
PENALTIES = {
    "l1": adaprox.l1(1e-4),
    "l2_squared": adaprox.l2_squared(1e-4),
    "l2": adaprox.l2(1e-4),
    "rows": adaprox.group_l2(1e-4),
    "columns": adaprox.group_l2(1e-4, axis=0),
    "linf_of_rows": adaprox.group_linf(1e-4),
}


def trained(optimizer, params, loss, steps):
    def step(carry, _):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    params = jax.tree.map(jnp.asarray, params)
    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]


def of_the_first_row(table):
    return ((table[0] - 1) ** 2).sum()


def test_an_idle_row_moves_as_with_the_penalty_in_the_loss():
    def penalised(x):
        return of_the_first_row(x) + 1e-4 * abs(x).sum()

    ours = trained(adaprox.adam(1e-3, penalty=adaprox.l1(1e-4)), TABLE, of_the_first_row, 3)
    theirs = trained(optax.adam(1e-3), TABLE, penalised, 3)
    assert_allclose(ours[0], theirs[0], atol=1e-5)
    assert_allclose(ours[1:], theirs[1:], atol=1e-6)


@pytest.mark.parametrize("faint", [0, 1e-7])
def test_an_idle_row_still_ends_at_exactly_zero(faint):
    optimizer = adaprox.adam(1e-2, penalty=adaprox.l1(1e-4))
    table = trained(optimizer, TABLE, lambda x: of_the_first_row(x) - faint * (x**2).sum(), 400)
    assert not table[1:].any() and table[0].all()


@pytest.mark.parametrize(
    ("build", "penalty"),
    [
        *((adaprox.adam, name) for name in PENALTIES if name != "l1"),
        (lambda rate, penalty: adaprox.adam(rate, penalty=penalty, latent=0.9), "l1"),
        (
            lambda rate, penalty: adaprox.proximal(
                optax.lion(rate), penalty=penalty, learning_rate=rate, metric="adam"
            ),
            "l1",
        ),
    ],
)
def test_an_idle_row_moves_by_a_few_learning_rates_a_step(build, penalty):
    table = trained(build(1e-3, penalty=PENALTIES[penalty]), TABLE, of_the_first_row, 5)
    assert abs(table - TABLE).max() < 5 * 6e-3


def test_soap_moves_an_idle_row_by_at_most_16_learning_rates_a_step():
    optimizer = adaprox.soap(1e-3, penalty=PENALTIES["l2_squared"])
    assert abs(trained(optimizer, TABLE, of_the_first_row, 5) - TABLE).max() < 5 * 16e-3


@pytest.mark.parametrize(
    ("build", "penalty"),
    [
        *((adaprox.adagrad, name) for name in PENALTIES),
        (adaprox.adagrad_da, "l1"),
        (adaprox.ftrl_proximal, "columns"),
    ],
)
def test_adagrad_spares_each_weight_until_its_first_gradient(build, penalty):
    table = trained(build(0.5, penalty=PENALTIES[penalty]), TABLE, of_the_first_row, 20)
    assert_array_equal(table[1:], TABLE[1:])
    assert of_the_first_row(table) < of_the_first_row(TABLE) / 2


def test_a_group_that_is_dropped_takes_its_idle_weights_along():
    optimizer = adaprox.adagrad(1.0, penalty=adaprox.group_l2(100.0, axis=0))
    assert not trained(optimizer, TABLE, of_the_first_row, 3).any()


@pytest.mark.parametrize(
    ("build", "penalty"),
    [(adaprox.adam, "l1"), (adaprox.adam, "l2"), (adaprox.adam, "rows"), (adaprox.soap, "l2")],
)
def test_a_frozen_leaf_stays_whole_while_the_others_are_penalised(build, penalty):
    strong = PENALTIES[penalty].map_numbers(lambda _: 100.0)
    freeze, start = optax.freeze({"body": True, "head": False}), {"body": TABLE, "head": TABLE.T}
    decay = {"weight_decay": 0} if build is adaprox.soap else {}
    optimizer = optax.chain(freeze, build(0.1, penalty=strong, **decay))
    params = trained(optimizer, start, lambda p: jnp.sin(p["body"] @ p["head"]).mean(), 100)
    assert_allclose(params["body"], TABLE, atol=1e-5)
    assert abs(params["head"]).max() < 0.05


X = np.float32(np.random.default_rng(0).normal(size=(64, 8)))
NETWORK = {
    "w": np.float32(np.random.default_rng(1).normal(size=(8, 16)) / 3),
    "h": np.zeros((16, 1), "f"),
}


def apply(params, x):
    return jnp.tanh(x @ params["w"]) @ params["h"]


@pytest.mark.parametrize(
    ("build", "rate", "budget", "keep"),
    [
        (adaprox.adam, 1e-2, adaprox.top_k, 0.1),
        (adaprox.adagrad, 0.2, adaprox.top_k, 0.1),
        (adaprox.adam, 1e-2, adaprox.top_units, 0.25),
        (adaprox.adam, 1e-2, adaprox.top_groups, 0.25),
    ],
)
def test_a_budget_with_no_ramp_learns_behind_a_head_that_starts_at_zero(build, rate, budget, keep):
    def loss(params):
        return ((apply(params, X) - X[:, :1]) ** 2).mean()

    constraint = budget(keep, layout=adaprox.layout(apply, NETWORK, X))
    params = trained(build(rate, constraint=constraint), NETWORK, loss, 400)
    assert loss(params) < 0.01
    assert (params["w"] != 0).mean() <= keep + 0.02


def test_only_a_head_that_starts_at_zero_delays_a_budget_and_by_20_steps():
    def non_zeros(start, steps, **ramp):
        optimizer = adaprox.adam(1e-2, constraint=adaprox.top_k(14, **ramp))
        params = trained(optimizer, start, lambda p: ((apply(p, X) - X[:, :1]) ** 2).mean(), steps)
        return sum(map(np.count_nonzero, params.values()))

    assert non_zeros(NETWORK, 11) == 14 + 130 // 8 and non_zeros(NETWORK, 21) == 14
    assert non_zeros(NETWORK, 1, ramp=0) == 14
    assert non_zeros(NETWORK | {"h": NETWORK["w"][:1].T}, 1) == 14


def test_a_frozen_layer_keeps_its_share_of_a_budget():
    rng = np.random.default_rng(0)
    start = {"w": rng.standard_normal((8, 32), "f") / 3, "h": rng.standard_normal((32, 8), "f") / 6}
    freeze = optax.freeze({"w": True, "h": False})
    optimizer = optax.chain(freeze, adaprox.adam(1e-2, constraint=adaprox.top_k(0.5)))
    params = trained(optimizer, start, lambda p: ((apply(p, X) - X) ** 2).mean(), 200)
    assert 0.3 < (params["w"] != 0).mean() < 0.7
