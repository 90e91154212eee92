import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from tests.reference import run

pytestmark = pytest.mark.quick

SHAPE = (4, 2)
BUDGETS = {
    "top_k": (adaprox.top_k, lambda on, k: on.sum() <= k),
    "top_rows": (adaprox.top_groups, lambda on, k: on.any(1).sum() <= k),
    "top_columns": (lambda k: adaprox.top_groups(k, 0), lambda on, k: on.any(0).sum() <= k),
    "of_4": (lambda k: adaprox.n_of_m(k, 4), lambda on, k: on.sum(0).max() <= k),
    "of_2": (lambda k: adaprox.n_of_m(k, 2, -1), lambda on, k: on.sum(1).max() <= k),
}
# Those that keep earlier weights come first, and so win ties.
SUPPORTS = np.array(list(itertools.product([True, False], repeat=8))).reshape(-1, *SHAPE)


def brute_force(allowed, k, step, objective, dropped=0):
    candidates = (np.where(on, step(on), dropped) for on in SUPPORTS if allowed(on, k))
    return min(candidates, key=objective)


@pytest.mark.parametrize("name", BUDGETS)
def test_budgets_equal_brute_force_with_ties(name):
    budget, allowed = BUDGETS[name]
    step = jax.jit(lambda v, h, k: adaprox.prox(v, h, constraint=budget(k)))
    rng = np.random.default_rng(0)
    for k in [0, 1, 1, 2, 2, 3, 3, 5, 9] * 4:
        v, h = rng.choice([-2.0, -1, 0, 1, 2], SHAPE), rng.choice([0.0, 1, 1, 4], SHAPE)
        limit = h + (h == 0) * 2.0**-20
        if name.startswith("top_") and name != "top_k":
            h = limit = h + 1
        best = brute_force(allowed, k, lambda on: v, lambda x: (limit * (x - v) ** 2).sum())  # noqa: B023
        assert_array_equal(step(v, h, k), best)


class Hinge(adaprox.Penalty):
    separable = True

    def prox(self, point, metric, strength):
        return jax.tree.map(lambda v, h, s: v - jnp.clip(v, 0, s / h), point, metric, strength)

    def value(self, point, strength):
        return optax.tree.sum(jax.tree.map(lambda x, s: s * jnp.maximum(x, 0), point, strength))


PENALTIES = {
    "elastic_net": (adaprox.elastic_net(0.5, 2.0), lambda x: 0.5 * abs(x) + x**2),
    "l1_elsewhere": (adaprox.l1(0.8, center=1.0), lambda x: 0.8 * abs(x - 1)),
    "ridge_elsewhere": (adaprox.l2_squared(2.0, center=-1.0), lambda x: (x + 1) ** 2),
    "own": (Hinge(0.9), lambda x: 0.9 * np.maximum(x, 0)),
    "rows": (adaprox.group_l2(0.7), lambda x: 0.7 * np.linalg.norm(x, axis=1)),
    "row_peaks": (adaprox.group_linf(0.7), lambda x: 0.7 * abs(x).max(1)),
}


@pytest.mark.parametrize(
    ("penalty", "name"),
    [
        *itertools.product(list(PENALTIES)[:4], ["top_k", "top_rows", "of_4"]),
        ("rows", "top_rows"),
        ("row_peaks", "top_rows"),
    ],
)
def test_a_penalty_within_a_budget_equals_brute_force(x64, penalty, name):
    (term, value), (budget, allowed) = PENALTIES[penalty], BUDGETS[name]
    free = jax.jit(lambda v, h: adaprox.prox(v, h, penalty=term))
    joint = jax.jit(lambda v, h: adaprox.prox(v, h, penalty=term, constraint=budget(2)))

    def check(v, h):
        def objective(x):
            return (h * (x - v) ** 2).sum() / 2 + value(x).sum()

        kept = np.asarray(free(v, h))
        assert_allclose(joint(v, h), brute_force(allowed, 2, lambda on: kept, objective))

    rng = np.random.default_rng(1)
    for _ in range(10):
        check(rng.normal(size=SHAPE), rng.uniform(0.2, 4, SHAPE))


@pytest.mark.parametrize(
    ("share", "size", "kept"),
    [(0.29, 100, 29), (1 - 0.9, 10, 1), (0.5, 7, 3), (1 / 3, 9, 3), (0.999, 50, 49), (1.0, 5, 5)],
)
def test_a_share_is_rounded_down(share, size, kept):
    def count(share):
        return adaprox.prox(jnp.ones(size), 1.0, constraint=adaprox.top_k(share)).sum()

    assert count(share) == jax.jit(count)(share) == kept


@pytest.mark.parametrize("factory", [adaprox.adam, adaprox.adagrad_da, adaprox.ftrl_proximal])
def test_a_schedule_prunes_gradually(factory):
    rng, schedule = np.random.default_rng(2), optax.linear_schedule(1.0, 0.2, 4)
    start, gradients = rng.normal(size=(10, 5)), rng.normal(size=(6, 10, 5))
    path, _ = run(factory(0.1, constraint=adaprox.top_k(schedule)), start, gradients)
    assert np.count_nonzero(path[1:], axis=(1, 2)).tolist() == [50, 40, 30, 20, 10, 10]


def test_leaves_share_a_budget_or_have_their_own():
    point = {"a": jnp.array([5.0, 4, 3]), "b": jnp.array([1.0, 2]), "bias": jnp.array([0.1])}
    mask = {"a": True, "b": True, "bias": False}

    def kept(*arguments, **keywords):
        x = adaprox.prox(point, 1.0, constraint=adaprox.top_k(*arguments, mask=mask, **keywords))
        return [int(jnp.count_nonzero(leaf)) for leaf in x.values()]

    assert kept(2) == [2, 0, 1]
    assert kept(0.5, per_leaf=True) == [1, 1, 1]
    assert kept({"a": 0, "b": 1.0, "bias": 0}, per_leaf=True) == [0, 2, 1]


def test_long_runs_are_searched():
    v = np.float32(np.random.default_rng(3).integers(1, 6, (64, 3)))
    order = np.argsort(-v.reshape(2, 32, 3), axis=1, kind="stable").argsort(1).reshape(64, 3)
    assert_array_equal(adaprox.prox(v, 1.0, constraint=adaprox.n_of_m(9, 32)), v * (order < 9))


@pytest.mark.parametrize("name", BUDGETS)
def test_derivatives_vmap_and_nan(name):
    def step(v):
        return adaprox.prox(v, 1.0, constraint=BUDGETS[name][0](1))

    v = jax.random.normal(jax.random.key(0), (3, *SHAPE))
    assert_array_equal(jax.vmap(step)(v), list(map(step, v)))
    assert_array_equal(jax.grad(lambda v: step(v).sum())(v[0]), step(v[0]) != 0)
    assert np.isnan(step(v[0].at[3, 1].set(jnp.nan))[3, 1])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: adaprox.top_k(1.5), "share .a float from 0 to 1., got 1.5"),
        (lambda: adaprox.top_k(-1), "at least 0"),
        (lambda: adaprox.top_k(True), "a count, a share or a schedule"),
        (lambda: adaprox.top_k("10%"), "a count, a share or a schedule"),
        (lambda: adaprox.top_k(optax.linear_schedule(90, 9, 5)), "starts at 90"),
        (lambda: adaprox.top_k(lambda step: 0.5), "single step"),
        (lambda: adaprox.top_k({"dense": 0.5}), "without per_leaf"),
        (lambda: adaprox.top_groups({"dense": {"kernel": 2.0}}), "'dense/kernel'"),
        (lambda: adaprox.top_groups(1, axis=2), "'dense/kernel' of shape .6, 4. lacks"),
        (lambda: adaprox.n_of_m(2, 4), "do not divide axis 0 of the leaf 'dense/kernel'"),
        (lambda: adaprox.n_of_m(4, 2), "n <= m"),
    ],
)
def test_bad_budgets_are_named(make, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        adaprox.prox({"dense": {"kernel": jnp.ones((6, 4))}}, 1.0, constraint=make())


@pytest.mark.parametrize(
    "build",
    [
        lambda budget: adaprox.full_matrix_adagrad(0.1, constraint=budget),
        lambda budget: adaprox.adam(0.1, penalty=adaprox.group_l2(1, axis=0), constraint=budget),
        lambda budget: adaprox.lazy.adagrad(0.1, constraint=budget).init(jnp.ones((3, 2))),
        lambda budget: adaprox.regret.Game(jnp.vdot, constraint=budget),
    ],
)
def test_a_budget_is_refused_where_it_would_not_be_exact(build):
    with pytest.raises(ValueError, match="top_groups"):
        build(adaprox.top_groups(1))
