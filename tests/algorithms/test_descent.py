"""The strongly convex, adaptive, stabilised and entropic methods, against their definitions."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import adaprox
from adaprox import regret
from tests.reference import CVXPY_TOLERANCE

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("x64")]

RNG = np.random.default_rng(0)
START, GRADIENTS = np.array([0.1, 0.2, 0.3, 0.4]), RNG.normal(size=(8, 4))
CURVATURES = RNG.uniform(0.5, 2, 8)


def path(optimizer, start=START, gradients=GRADIENTS, curvatures=CURVATURES):
    """`x_1 … x_{T+1}`, with the weights split over two leaves so that norms must span them."""
    game = regret.Game(lambda x, z: jnp.concatenate(x) @ z[0], curvature=lambda z: z[1])
    examples = gradients, np.broadcast_to(curvatures, len(gradients))
    record = jax.jit(lambda z: game.play(optimizer, (start[:1], start[1:]), z))(examples)
    return np.vstack([np.hstack(record.iterates), np.hstack(record.params)]).astype(np.float64)


def test_strongly_convex_adagrad_keeps_the_root_for_an_unpenalised_leaf():
    penalty = adaprox.elastic_net(0.1, 0.5, mask=(False, True))
    xs = path(adaprox.strongly_convex_adagrad(0.3, penalty=penalty, delta=2.0))
    sums = np.cumsum(GRADIENTS**2, axis=0)
    pull = (2 + sums) * xs[:-1] - 0.3 * GRADIENTS
    expected = np.sign(pull) * np.maximum(abs(pull) - 0.03, 0) / (2 + sums + 0.15)
    expected[:, 0] = (xs[:-1] - 0.3 * GRADIENTS / (2 + np.sqrt(sums)))[:, 0]
    assert_allclose(xs[1:], expected, atol=1e-12)


def test_stabilized_ogd_is_the_plain_loop():
    xs = path(adaprox.stabilized_ogd(0.5, constraint=adaprox.box(0, 0.5)))
    t = np.arange(1, 9)[:, None]
    projected, gamma = np.clip(xs[:-1] - 0.5 * GRADIENTS / np.sqrt(t), 0, 0.5), np.sqrt(t / (t + 1))
    assert_allclose(xs[1:], gamma * projected + (1 - gamma) * START, atol=1e-12)


def p_map(p):
    """The map for CVXPY, its gradient, its dual exponent, and its ball of radius 0.8."""

    def gradient(x):
        return 2 * np.sign(x) * abs(x) ** (p - 1) * np.linalg.norm(x, p) ** (2 - p) / (p - 1)

    return (
        lambda x: cp.norm(x, p) ** 2 / (p - 1),
        gradient,
        p / (p - 1),
        lambda x: [cp.norm(x, p) <= 0.8],
    )


ENTROPY = (
    lambda x: -2 * cp.sum(cp.entr(x)),
    lambda x: 2 * np.log(x),
    np.inf,
    lambda x: [cp.sum(x) == 1],
)
P_MAP = adaprox.p_norm_map(1.5)
TRIPLED = adaprox.Regularizer(lambda x: optax.tree.scale(6, x), 3 * 0.8**2, 6 * 0.8)


@pytest.mark.parametrize(
    ("optimizer", "mirror", "price", "stretch"),
    [
        (adaprox.strongly_convex_ogd(constraint=adaprox.l2_ball(0.8)), p_map(2), np.inf, 0),
        (adaprox.strongly_convex_ogd(mirror_map=P_MAP, radius=0.8), p_map(1.5), np.inf, 0),
        (adaprox.strongly_convex_ogd(mirror_map=adaprox.entropic_map()), ENTROPY, np.inf, 0),
        (adaprox.adaptive_ogd(0.8), p_map(2), 3 * 0.64, 1),
        (adaprox.adaptive_ogd(0.8, mirror_map=adaprox.p_norm_map(2)), p_map(2), 3 * 0.64, 1),
        (adaprox.adaptive_ogd(0.8, mirror_map=P_MAP), p_map(1.5), (2 + 8) * 0.64, 1),
        (adaprox.adaptive_ogd(0.8, regularizer=TRIPLED), p_map(2), (3 + 18) * 0.64, 3),
    ],
)
def test_each_step_is_the_bregman_step_that_cvxpy_finds(optimizer, mirror, price, stretch):
    h, h_gradient, dual, inside = mirror
    xs, total, x, linear = path(optimizer), 0, cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(linear @ x + h(x)), inside(x))
    for x_t, x_next, g, c in zip(xs, xs[1:], GRADIENTS, CURVATURES, strict=False):
        a = total + c
        top_up = (np.sqrt(a**2 + 8 * np.linalg.norm(g, dual) ** 2 / price) - a) / 2
        total = a + top_up
        linear.value = 2 * (g + top_up * stretch * h_gradient(x_t) / 2) / total - h_gradient(x_t)
        problem.solve(cp.CLARABEL)
        assert_allclose(x_next, x.value, atol=CVXPY_TOLERANCE)


@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16])
@pytest.mark.parametrize("p", [1.05, 1.5])
def test_applied_weights_are_inside_the_p_norm_ball(p, dtype):
    optimizer = adaprox.strongly_convex_ogd(mirror_map=adaprox.p_norm_map(p), radius=0.125)
    gradients = 1e3 * np.random.default_rng(1).normal(size=(300, 4))
    xs = path(optimizer, START.astype(dtype), gradients.astype(dtype), 1e-3)
    norms = np.linalg.norm(xs[1:], p, axis=1)
    assert norms.min() > 0.12 and norms.max() <= 0.125


@pytest.mark.parametrize("mirror_map", [None, P_MAP])
def test_a_first_round_with_no_gradient_and_no_curvature_moves_nothing(mirror_map):
    xs = path(adaprox.adaptive_ogd(2.0, mirror_map=mirror_map), START, np.eye(2, 4, -1), 0.0)
    assert_allclose(xs[1], START, rtol=1e-12)
    assert np.isfinite(xs).all() and xs[2, 0] < 0


def test_the_top_up_does_not_cancel_when_the_curvature_is_large():
    optimizer, x = adaprox.adaptive_ogd(1.0), np.float32(0)
    _, state = jax.jit(optimizer.update)(np.float32(3), optimizer.init(x), x, curvature=1e6)
    assert_allclose(optax.tree.get(state, "top_up"), 6e-6, rtol=1e-5)


@pytest.mark.parametrize(("start", "prior"), [(START, START), (np.zeros(4), np.ones(4))])
def test_entropic_dual_averaging_is_a_softmax_of_the_sums(start, prior):
    xs = path(adaprox.entropic_dual_averaging(2.0), start)
    rates = np.sqrt(np.log(4) / (4 + np.cumsum(abs(GRADIENTS).max(axis=1) ** 2)))
    logits = np.log(prior) - rates[:, None] * GRADIENTS.cumsum(axis=0)
    assert_allclose(xs[1:], softmax(logits, axis=1), atol=1e-12)


@pytest.mark.parametrize(
    "optimizer",
    [
        adaprox.entropic_dual_averaging(1.0),
        adaprox.strongly_convex_ogd(mirror_map=adaprox.entropic_map()),
    ],
)
def test_a_weight_that_underflowed_comes_back(optimizer):
    gradients = np.float32(np.repeat([[1, 0, 0, 0], [-1, 0, 0, 0]], 10_000, axis=0))
    curvatures = np.eye(1, 20_000)[0]
    xs = path(optimizer, np.float32(START), gradients, curvatures)
    assert xs[10_000, 0] == 0 and xs.min() == 0
    assert_allclose(xs[-1], START, rtol=0.01)


def test_without_geometry_ftrl_proximal_is_mirror_descent():
    assert_allclose(path(adaprox.ftrl_proximal(0.3)), path(adaprox.adagrad(0.3)), atol=1e-12)
    l1 = adaprox.l1(0.2)
    with_l1 = path(adaprox.ftrl_proximal(0.3, penalty=l1)) - path(adaprox.adagrad(0.3, penalty=l1))
    assert abs(with_l1).max() > 0.01


def test_lazy_and_greedy_projection_agree_until_the_boundary_and_then_differ():
    gradients = np.outer([-0.5, -2.5, 1, 1, 1], np.ones(4))
    greedy, lazy = (
        path(factory(1.0, constraint=adaprox.box(-1, 1), anytime=False), 0 * START, gradients, 0.0)
        for factory in (adaprox.ogd, adaprox.rda)
    )
    assert_allclose(greedy[:, 0], [0, 0.5, 1, 0, -1, -1])
    assert_allclose(lazy[:, 0], [0, 0.5, 1, 1, 1, 0])
