import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from tests.reference import CVXPY_TOLERANCE, PENALTIES, SETS, SHAPE, argmin, run

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
CENTER, OTHER = RNG.normal(size=(2, *SHAPE))
CENTERED = {
    "l1": adaprox.l1(0.3, center=CENTER),
    "elastic_net": adaprox.elastic_net(0.3, 0.7, center=CENTER),
    "l2_squared": adaprox.l2_squared(0.7, center=OTHER),
    "l2": adaprox.l2(0.6, center=CENTER),
    "linf": adaprox.linf(0.9, center=CENTER),
    "group_linf": adaprox.group_linf(0.6, center=CENTER),
    "l1, group_l2": (adaprox.l1(0.1, center=CENTER), adaprox.group_l2(0.3, center=CENTER)),
    "l2_ball": adaprox.l2_ball(0.8, center=CENTER),
    "row_l2_ball": adaprox.l2_ball(0.4, -1, center=CENTER),
    "l1_ball": adaprox.l1_ball(1.1, center=CENTER),
}


@pytest.mark.parametrize(
    ("penalty", "constraint"),
    [
        ("l1", "box"),
        ("elastic_net", "l1_ball"),
        ("l2_squared", "l2_ball"),
        ("l2", "l2_ball"),
        ("linf", "none"),
        ("group_linf", "none"),
        ("l1, group_l2", "row_l2_ball"),
    ],
)
def test_centered_steps_agree_with_cvxpy(x64, penalty, constraint):
    rng = np.random.default_rng(1)
    v, h = CENTER + rng.normal(size=SHAPE), rng.uniform(0.2, 3, SHAPE)
    the_set = CENTERED.get(constraint, SETS[constraint].ours)
    expected = argmin(
        -(h * v).ravel(),
        np.diag(h.ravel()),
        lambda x: PENALTIES[penalty].theirs(x - (OTHER if penalty == "l2_squared" else CENTER)),
        lambda x: SETS[constraint].theirs(x - CENTER * (constraint in CENTERED)),
    )
    ours = adaprox.prox(v, h, penalty=CENTERED[penalty], constraint=the_set)
    assert_allclose(ours, expected, atol=CVXPY_TOLERANCE)


def fine_tune(factory=adaprox.adam, **geometry):
    rng = np.random.default_rng(2)
    start, gradients = np.float32(rng.normal(size=400)), np.float32(rng.normal(size=(12, 400)))
    geometry = {role: make(start) for role, make in geometry.items()}
    return start, run(factory(0.01, **geometry), start, gradients)[0][1:]


@pytest.mark.parametrize("factory", [adaprox.adam, adaprox.adagrad_da, adaprox.ftrl_proximal])
def test_init_stands_for_the_first_weights_which_most_keep_bit_for_bit(factory):
    start, path = fine_tune(factory, penalty=lambda _: adaprox.l1(0.5, center="init"))
    _, given = fine_tune(factory, penalty=lambda start: adaprox.l1(0.5, center=start))
    assert_allclose(path, given, atol=1e-6)
    assert 0.5 < (path[-1] == start).mean() < 1


def test_a_budget_limits_the_weights_that_change():
    start, path = fine_tune(constraint=lambda _: adaprox.top_k(20, center="init"))
    assert (abs(path - start) > 1e-7).sum(1).tolist() == [20] * len(path)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(("ball", "order"), [(adaprox.l1_ball, 1), (adaprox.l2_ball, 2)])
def test_a_small_ball_about_large_weights_holds(ball, order, given):
    start, path = fine_tune(constraint=lambda x: ball(2**-10, center=x if given else "init"))
    distances = np.linalg.norm(np.float64(path) - start, order, axis=1) / 2**-10
    assert distances.min() > 0.9 and distances.max() <= 1


def test_a_center_may_be_a_prefix_with_holes():
    point = {"body": [jnp.array([3.0, 1.5])], "head": jnp.array([3.0, 0.5])}
    x = adaprox.prox(point, 1.0, penalty=adaprox.l1(1, center={"body": 1.0, "head": None}))
    chex.assert_trees_all_equal(x, {"body": [jnp.array([2.0, 1])], "head": jnp.array([2.0, 0])})


def test_derivatives_reach_the_center():
    def step(center):
        return adaprox.prox(jnp.array([3.0, 1.5]), 1.0, penalty=adaprox.l1(1, center=center)).sum()

    assert_array_equal(jax.grad(step)(jnp.ones(2)), [0, 1])


def test_a_full_matrix_solves_about_the_center(x64):
    rng = np.random.default_rng(3)
    gradients = rng.normal(size=(3, 4))

    def path(start, center):
        ball = adaprox.l2_ball(0.5, center=center)
        return run(adaprox.full_matrix_adagrad(1.0, delta=0.1, constraint=ball), start, gradients)[
            0
        ]

    assert_allclose(path(np.arange(4.0), "init") - np.arange(4), path(np.zeros(4), None), atol=1e-7)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: adaprox.l1(1, center={"w": np.ones(2)}), r"shape .2,. for the leaf 'w'"),
        (lambda: adaprox.l1(1, center={"v": 1.0}), "nothing for the leaf 'w'"),
        (lambda: adaprox.l1(1, center="start"), '"init" or a pytree'),
        (lambda: adaprox.l1(1, center=np.nan), "finite"),
        (lambda: adaprox.l1(1, center="init"), "only an optimiser knows"),
        (lambda: (adaprox.l1(1, center=1.0), adaprox.group_l2(1)), "the same center"),
    ],
)
def test_bad_centers_are_named(make, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        adaprox.prox({"w": jnp.ones((2, 2))}, 1.0, penalty=make())


def test_centers_are_refused_where_the_step_would_not_be_exact():
    with pytest.raises(ValueError, match="about these centers"):
        adaprox.adam(0.1, penalty=adaprox.l1(1, center="init"), constraint=adaprox.l2_ball(1))
    with pytest.raises(ValueError, match="l1 has a center"):
        adaprox.lazy.adagrad(0.1, penalty=adaprox.l1(1, center="init")).init(jnp.ones(3))
