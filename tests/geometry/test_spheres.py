"""The sphere, the spectral ball, and Optax's projections as sets."""

import functools
import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from tests.reference import CVXPY_TOLERANCE, run

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)


@jax.jit
def onto_sphere(v, h, radius):
    return adaprox.prox(v, h, constraint=adaprox.sphere(radius))


def least_cost_on_sphere(v, h, radius):
    """By the semidefinite relaxation, which is tight for one quadratic constraint."""
    lifted = cp.Variable((len(v) + 1,) * 2, PSD=True)
    x, squares = lifted[0, 1:], cp.diag(lifted)[1:]
    cost = cp.Minimize(h @ squares - 2 * (h * v) @ x + h @ v**2)
    return cp.Problem(cost, [lifted[0, 0] == 1, cp.sum(squares) == radius**2]).solve(cp.CLARABEL)


@pytest.mark.parametrize("on_least", [1, 0, 1e-9], ids=["usual", "hard", "nearly_hard"])
@pytest.mark.parametrize("is_weightless", [False, True])
def test_the_sphere_equals_a_general_solver(x64, on_least, is_weightless):
    for radius in 0.1, 1.0, 2.0, 3.0, 10.0:
        v, h = RNG.normal(size=5), np.sort(RNG.uniform(0.2, 3, 5))[::-1].copy()
        v[-1], h[-1] = v[-1] * on_least, h[-1] * (not is_weightless)
        x = onto_sphere(v, h, radius)
        assert np.linalg.norm(x) == pytest.approx(radius, rel=1e-12)
        least = least_cost_on_sphere(v, h, radius)
        assert h @ (x - v) ** 2 == pytest.approx(least, rel=1e-6, abs=1e-6)


def test_known_points_of_the_sphere():
    ones = np.ones(3)
    assert_array_equal(onto_sphere(0 * ones, ones, 2.0), [2, 0, 0])
    assert_array_equal(onto_sphere(ones, ones, 0.0), 0)
    assert_allclose(onto_sphere(np.array([0.0, 3, 4]), 0 * ones, 1.0), [0, 0.6, 0.8], rtol=1e-6)
    assert np.isnan(onto_sphere(np.array([1, np.nan, 3]), ones, 1.0)[1])


def test_each_unit_has_its_own_sphere_in_a_metric_of_many_sizes():
    v = np.float32(RNG.normal(size=(3, 256, 32)) * np.geomspace(1e-3, 10, 32))
    h = np.float32(10 ** RNG.uniform(-8, 0, v.shape))
    x = adaprox.prox(list(v), list(h), constraint=adaprox.sphere(2.0, axis=0))
    assert_allclose(np.linalg.norm(np.float64(x), axis=1), 2, rtol=2e-6)
    assert_allclose(x[1][:, 30], onto_sphere(v[1, :, 30], h[1, :, 30], 2.0), atol=1e-5)


def test_a_sphere_under_soap():
    optimizer = adaprox.soap(0.1, sides="inputs", constraint=adaprox.sphere(axis=0))
    path = run(optimizer, np.eye(6, 3), RNG.normal(size=(15, 6, 3)))[0]
    assert_allclose(np.linalg.norm(path, axis=1), 1, rtol=1e-5)


def test_the_spectral_ball_is_cvxpys(x64):
    v, x = RNG.normal(size=(4, 3)), cp.Variable((4, 3))
    cost = cp.Minimize(3 * cp.sum_squares(x - v) + 0.5 * cp.sum_squares(x))
    cp.Problem(cost, [cp.sigma_max(x) <= 1.2]).solve(cp.CLARABEL)
    ball = adaprox.spectral_ball(1.2)
    found = adaprox.prox(v, 3.0, penalty=adaprox.l2_squared(0.5), constraint=ball)
    assert_allclose(found, x.value, atol=CVXPY_TOLERANCE)
    assert_array_equal(adaprox.prox(v / 10, 1.0, constraint=ball), v / 10)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
def test_the_spectral_ball_s_derivative_holds_where_singular_values_tie(x64, shape):
    def clipped(v, radius):
        u, values, vt = np.linalg.svd(v, full_matrices=False)
        return u * np.minimum(values, radius) @ vt

    def ours(v, radius):
        return adaprox.prox(v, 1.0, constraint=adaprox.spectral_ball(radius))

    u, _, vt = np.linalg.svd(RNG.normal(size=shape), full_matrices=False)
    change, jacobian = RNG.normal(size=shape), jax.jit(jax.jacrev(ours, (0, 1)))
    for values in [0, 0, 0], [0.5, 0.5, 0.5], [2, 2, 2], [3, 3, 0.5], [3, 0, 0], [3, 2, 0.2]:
        v = u * values @ vt
        ahead, behind = (clipped(v + t * change, 1 + t) for t in (1e-6, -1e-6))
        by_point, by_radius = jacobian(v, 1.0)
        assert_allclose(
            np.tensordot(by_point, change) + by_radius, (ahead - behind) / 2e-6, atol=1e-7
        )


@pytest.mark.slow
@pytest.mark.parametrize("ball", [adaprox.spectral_ball, adaprox.l2_ball, adaprox.l1_ball])
def test_inside_a_ball_the_derivative_is_the_identity(ball):
    def weighed(v, h, radius):
        return (adaprox.prox(v, h, constraint=ball(radius)) * weights).sum()

    weights = np.float32([[1, 2], [3, 4]])
    gradient = jax.jit(jax.grad(weighed, (0, 1, 2)))
    for v, h, radius in itertools.product([0 * weights, np.eye(2)], [0.0, 1.0], [3.0, np.inf]):
        by_point, *others = gradient(v, h, radius)
        assert_array_equal(by_point, weights)
        assert_array_equal(others, 0)


def test_each_layer_of_a_stack_of_heads_has_its_own_spectral_ball():
    def apply(w, x):
        return jax.lax.scan(lambda x, w: (jnp.einsum("bi,hsi->bhs", x, w).reshape(1, 96), 0), x, w)

    v = np.float32(RNG.normal(size=(2, 3, 32, 96)))
    ball = adaprox.spectral_ball(10.0, layout=adaprox.layout(apply, v, jnp.ones((1, 96))))
    found, given = (
        np.linalg.svdvals(np.float64(w).reshape(2, 96, 96))
        for w in (adaprox.prox(v, 1.0, constraint=ball), v)
    )
    assert found.max() <= 10
    assert_allclose(found, np.minimum(given, 10), atol=1e-3)


def test_a_euclidean_set_is_optaxs_step_and_then_its_projection():
    onto = functools.partial(optax.projections.projection_l1_sphere, scale=2.0)
    params = {"a": jnp.ones(3), "b": jnp.ones(2), "free": jnp.ones(1)}
    gradients = jax.tree.map(lambda x: np.float32(RNG.normal(size=(1, *x.shape))), params)
    optimizer = adaprox.proximal(optax.sgd(0.5), constraint=adaprox.euclidean(onto, mask="a|b"))
    found, plain = (
        jax.tree.map(lambda x: x[1], run(each, params, gradients)[0])
        for each in (optimizer, optax.sgd(0.5))
    )
    for name, expected in (plain | onto({"a": plain["a"], "b": plain["b"]})).items():
        assert_allclose(found[name], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("metric", "arguments", "cause"),
    [
        ([1.0, 2.0], {"constraint": adaprox.euclidean(lambda x: x)}, "Euclidean metric only"),
        (1.0, {"constraint": adaprox.euclidean(lambda x: x[0])}, "must keep the shapes"),
        (
            1.0,
            {"penalty": adaprox.l2_squared([1.0, 2]), "constraint": adaprox.spectral_ball(1)},
            "l2_squared with spectral_ball",
        ),
        (1.0, {"penalty": adaprox.l1(1), "constraint": adaprox.sphere()}, "l1 with sphere"),
    ],
)
def test_an_inexact_step_is_refused(metric, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        adaprox.prox([jnp.ones(2), jnp.ones(2)], metric, **arguments)
