import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.special import expit
from sklearn import linear_model
from sklearn.linear_model import SGDClassifier

import adaprox
from adaprox import regret
from adaprox.solvers.implicit_step_size import LOSSES
from tests.reference import CVXPY_TOLERANCE

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("x64")]

D = 4
OURS = {
    "hinge": lambda p, y: jax.nn.relu(1 - y * p),
    "logistic": lambda p, y: jax.nn.softplus(-y * p),
    "squared": lambda p, y: (p - y) ** 2 / 2,
}
THEIRS = {
    "hinge": lambda p, y: cp.pos(1 - y * p),
    "logistic": lambda p, y: cp.logistic(-y * p),
    "squared": lambda p, y: cp.square(p - y) / 2,
}


def data(rounds):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(rounds, D))
    return z, np.sign(z @ [2, -1, 1, 0] + rng.normal(size=rounds))


def play(optimizer, loss, z, y):
    """`x_1 … x_{T+1}`, and the record."""
    game = regret.Game(lambda x, example: OURS[loss](example[0] @ x, example[1]))
    record = jax.jit(lambda z, y: game.play(optimizer, jnp.zeros_like(z[0]), (z, y)))(z, y)
    return np.vstack([record.iterates, record.params]), jax.device_get(record)


def argmin(loss, x_t, metric):
    x = cp.Variable(x_t.shape)
    distance = cp.quad_form(cp.vec(x - x_t, order="C"), cp.psd_wrap(metric)) / 2
    cp.Problem(cp.Minimize(loss(x) + distance)).solve(cp.CLARABEL, tol_gap_abs=1e-9)
    return x.value


@pytest.mark.parametrize("rate", [0.05, 1.0])
def test_passive_aggressive_is_that_of_scikit_learn_step_for_step(rate):
    z, y = data(200)
    z[7] = 0
    path, _ = play(adaprox.passive_aggressive(rate), "hinge", z, y)
    peer = SGDClassifier(learning_rate="pa1", eta0=rate, penalty=None, fit_intercept=False)
    if hasattr(peer, "C"):  # until version 1.8, scikit-learn had a class for it
        peer = linear_model.PassiveAggressiveClassifier(C=rate, fit_intercept=False)
    theirs = [peer.partial_fit(z[[t]], y[[t]], [-1, 1]).coef_[0].copy() for t in range(len(z))]
    assert_allclose(path[1:], theirs, atol=1e-12, rtol=0)


@pytest.mark.parametrize("loss", OURS)
@pytest.mark.parametrize("name", ["constant", "diagonal", "full"])
def test_each_step_minimises_the_loss_itself(name, loss):
    optimizer, metric_after = {
        "constant": (adaprox.passive_aggressive(0.7, loss=loss), lambda g: np.eye(D)),
        "diagonal": (
            adaprox.implicit_adagrad(0.7, loss=loss, delta=0.1),
            lambda g: np.diag(0.1 + np.linalg.norm(g, axis=0)),
        ),
        "full": (
            optax.chain(
                adaprox.accumulate_outer_products(delta=0.1), adaprox.implicit_step(0.7, loss=loss)
            ),
            lambda g: 0.1 * np.eye(D) + root_of_outer_products(g),
        ),
    }[name]
    z, y = data(6)
    path, record = play(optimizer, loss, z, y)
    for t in range(len(z)):
        metric = metric_after(record.gradients[: t + 1]) / 0.7
        expected = argmin(lambda x, t=t: THEIRS[loss](z[t] @ x, y[t]), path[t], metric)
        assert_allclose(path[t + 1], expected, atol=CVXPY_TOLERANCE)


def root_of_outer_products(gradients):
    _, sizes, directions = np.linalg.svd(gradients, full_matrices=False)
    return directions.T * sizes @ directions


def test_on_the_multiclass_hinge_it_steps_against_the_best_rival():
    x, z = np.random.default_rng(1).normal(size=(3, D)), data(1)[0][0]
    label, _, rival = np.argsort(x @ z)

    def loss(x):
        return jax.nn.relu(1 - x[label] @ z + jnp.delete(x @ z, label).max())

    optimizer, (value, gradient) = adaprox.passive_aggressive(9.0), jax.value_and_grad(loss)(x)
    updates, _ = optimizer.update(gradient, optimizer.init(x), x, value=value)
    expected = argmin(lambda x: 9 * cp.pos(1 - (x[label] - x[rival]) @ z), x, np.eye(3 * D))
    assert_allclose(x + updates, expected, atol=CVXPY_TOLERANCE)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_the_logistic_step_is_right_for_extreme_margins_and_rates(dtype, tolerance):
    margins, gains = [-1e4, -300, -30, -1, 0, 2, 15, 30], np.geomspace(1e-6, 1e10, 17)
    cases = [(m, k) for m in margins for k in [*gains, abs(m) + 1]]
    m, k = np.array(cases).T
    gains = [
        brentq(lambda u, m=m, k=k: u - k * expit(-m - u), 0, k, xtol=1e-300, maxiter=2000)
        for m, k in cases
    ]
    value, gain = dtype(np.logaddexp(0, -m)), dtype(k * expit(-m) ** 2)
    fraction = jax.jit(LOSSES["logistic"].fraction)(value, gain)
    assert_allclose(fraction * k * expit(-m), gains, rtol=tolerance)


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("loss", ["hinge", "logistic"])
def test_arow_is_the_plain_loop(loss, full):
    z, y = data(40)
    path, _ = play(adaprox.arow(0.5, full=full, loss=loss), loss, z, y)
    x, covariance = np.zeros(D), np.eye(D)
    for t, signed in enumerate(z * y[:, None]):
        spread, margin = covariance @ signed, signed @ x
        if loss == "hinge":
            weight, step = margin < 1, max(1 - margin, 0) / (signed @ spread + 0.5)
        else:
            step = brentq(
                lambda a, m, v: a / 2 - expit(-m - a * v), 0, 2, (margin, signed @ spread)
            )
            weight = step / 2 * (1 - step / 2)
        x = x + step * spread
        covariance = np.linalg.inv(np.linalg.inv(covariance) + weight * np.outer(z[t], z[t]) / 0.5)
        covariance = covariance if full else np.diag(np.diag(covariance))
        assert_allclose(path[t + 1], x, atol=1e-9)


def test_full_arow_on_the_squared_loss_is_ridge_regression_even_in_float32():
    z, _ = data(500)
    z, y = z * [1e3, 1e3, 1, 1], z @ [1, 2, 3, 4] + np.sin(np.arange(500))
    path, _ = play(
        adaprox.arow(1e-3, full=True, loss="squared"), "squared", *map(np.float32, (z, y))
    )
    assert_allclose(path[-1], np.linalg.solve(z.T @ z + 1e-3 * np.eye(D), z.T @ y), rtol=1e-3)


def test_a_variance_does_not_round_to_zero():
    optimizer, x = adaprox.arow(1e-3), np.zeros(2, np.float32)
    _, state = optimizer.update(np.float32([1e3, 0]), optimizer.init(x), x, value=1.0)
    assert_allclose(state.variances, [1e-9, 1], rtol=1e-5)


@pytest.mark.parametrize("loss", OURS)
@pytest.mark.parametrize(
    "factory", [adaprox.passive_aggressive, adaprox.implicit_adagrad, adaprox.arow]
)
def test_a_round_with_no_gradient_moves_nothing(factory, loss):
    optimizer, x = factory(1.0, loss=loss), np.ones(2, np.float32)

    def step(value):
        return optimizer.update(0 * x, optimizer.init(x), x, value=value)

    updates, state = jax.jit(jax.vmap(step))(np.float32([0, 1e-37, 1, 1e30]))
    assert_array_equal(updates, 0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


def test_a_covariance_too_large_is_refused_at_once():
    with pytest.raises(ValueError, match=r"10,000,000 × 10,000,000.*full=False"):
        jax.eval_shape(
            adaprox.arow(1.0, full=True).init, jax.ShapeDtypeStruct((10**7,), np.float32)
        )
