"""Columns that are hard to scale, and weights that the user assigns."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from adaprox.sklearn import AdaptiveClassifier, AdaptiveRegressor

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
X = RNG.normal(size=(5000, 3))
Y = X @ [1.0, -0.5, 2.0] + 0.3 * RNG.normal(size=5000)


@pytest.mark.parametrize("form", [np.asarray, np.float32, sparse.csr_array])
def test_a_constant_column_gets_no_weight(form):
    model = AdaptiveRegressor(random_state=0).fit(form(np.c_[X, np.full(5000, 0.3)]), Y)
    assert model.coef_[-1] == 0
    assert_allclose(model.coef_[:3], [1, -0.5, 2], atol=0.03)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_rounding_in_a_sum_of_float32_shares_gets_no_weight(dtype):
    sizes = np.exp(X, dtype=np.float32)
    ones = (sizes / sizes.sum(1, keepdims=True)).sum(1)
    assert np.ptp(ones) > 0
    x = np.c_[X, ones].astype(dtype)
    chunked = AdaptiveRegressor().partial_fit(x[:2500], Y[:2500]).partial_fit(x[2500:], Y[2500:])
    for model in chunked, AdaptiveRegressor(random_state=0).fit(x, Y):
        assert abs(model.coef_[-1]) < 1e-4


def test_a_large_offset_hides_nothing():
    x, y = 1.7e9 + np.arange(120.0)[:, None], np.arange(120) / 40
    assert AdaptiveRegressor(random_state=0).fit(x, y).score(x, y) > 0.9999


@pytest.mark.parametrize(("constant", "size"), [(0, 1e4), (0, 1e-4), (0.3, 1e4), (1.7e9, 1)])
def test_a_column_that_starts_late_is_scaled_then(constant, size):
    x, y = X.copy(), Y.copy()
    y[:100] -= x[:100, 0]
    x[:100, 0] = 0
    x[:, 0] = constant + size * x[:, 0]
    model = AdaptiveRegressor()
    for rows in np.split(np.arange(5000), 50):
        model.partial_fit(x[rows], y[rows])
    assert model.score(x, y) > AdaptiveRegressor(random_state=0).fit(x, y).score(x, y) - 0.002


def go_on(model, way, y):
    """With rows that weigh next to nothing, so that the weights stay where training starts."""
    weights = np.full(50, 1e-9)
    if way == "partial_fit":
        return model.partial_fit(X[:50], y[:50], sample_weight=weights)
    return model.set_params(warm_start=True, max_iter=2).fit(X[:50], y[:50], weights)


@pytest.mark.parametrize(
    ("algorithm", "penalty", "loss", "way"),
    [
        ("ftrl_proximal", "elasticnet", "log_loss", "partial_fit"),
        ("adagrad_da", "l2", "squared_error", "warm_start"),
        ("rda", "l1", "poisson", "partial_fit"),
        ("ogd", "l1", "hinge", "warm_start"),
        ("adagrad", "l2", "hinge", "partial_fit"),
        ("adagrad", "elasticnet", "log_loss", "warm_start"),
    ],
)
def test_training_goes_on_from_assigned_weights(algorithm, penalty, loss, way):
    classifies = loss in ("log_loss", "hinge")
    y = np.digitize(Y, [-1, 1]) if classifies else np.exp(Y / 4) + 3
    keys = {"algorithm": algorithm, "penalty": penalty, "alpha": 1e-4, "learning_rate": 0.03}
    model = (AdaptiveClassifier if classifies else AdaptiveRegressor)(loss, **keys, scale=True)
    model.fit(3 * X + 1, y)
    coefficients = np.linspace(-0.4, 0.5, model.coef_.size).reshape(model.coef_.shape)
    model.coef_[...], model.intercept_ = coefficients, model.intercept_ * 0 + 0.7
    model = go_on(pickle.loads(pickle.dumps(model)), way, y)
    assert_allclose(model.coef_, coefficients, atol=0.01)
    assert_allclose(model.intercept_, 0.7, atol=0.02)


def test_a_new_estimator_starts_from_assigned_weights_and_then_learns():
    model = AdaptiveRegressor(learning_rate=0.3, alpha=1e-6)
    model.coef_ = np.array([5.0, 5.0, 5.0])
    assert_allclose(model.partial_fit(X[:3], Y[:3]).coef_, 5, atol=3 * 0.3)
    assert model.partial_fit(X, Y).score(X, Y) > 0.95


@pytest.mark.parametrize(
    ("keys", "assigned", "message"),
    [
        ({}, {"coef_": np.ones(4)}, r"coef_ must have the shape \(1, 3\)"),
        ({}, {"coef_": np.full(3, np.nan)}, "coef_ contains NaN"),
        ({"fit_intercept": False}, {"intercept_": 1.0}, "intercept_ must be 0"),
        ({"algorithm": "rda"}, {"coef_": np.ones(3)}, "rda starts from 0"),
    ],
)
def test_weights_that_cannot_be_a_start_are_named(keys, assigned, message):
    model = AdaptiveRegressor(**keys)
    vars(model).update(assigned)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(X, Y)
