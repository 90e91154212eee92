import pickle
import tracemalloc

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model as peers
from sklearn.base import clone
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import scale
from sklearn.utils.estimator_checks import parametrize_with_checks

import adaprox
from adaprox.sklearn import AdaptiveClassifier, AdaptiveRegressor
from tests.synthetic import arrays

pytestmark = pytest.mark.integration

FIXED = {"learning_rate": 0.3, "alpha": 1e-3}
RNG = np.random.default_rng(0)
X = RNG.normal(size=(2000, 4))
TRUTH = np.array([1.0, -0.5, 0.25, 0])
UNITS, SHIFTS = np.array([1e-6, 1, 1e6, 30]), np.array([0, 1e4, -5e6, 1])
# SGDClassifier and SGDRegressor fail the same two.
NOT_AS_REPEATS = dict.fromkeys(
    [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")],
    "an online learner takes one weighted step, and several for repeated rows",
)


@parametrize_with_checks(
    # As scikit-learn does for its own, since tiny data would get 200 passes.
    [AdaptiveClassifier(max_iter=5), AdaptiveRegressor(max_iter=5)],
    expected_failed_checks=lambda _: NOT_AS_REPEATS,
)
def test_scikit_learn_s_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("binary", {}),
        ("regression", {}),
        ("multiclass", {"penalty": "elasticnet", "algorithm": "adagrad_da"}),
        ("multiclass", {"algorithm": "adagrad"}),
    ],
    ids=["default", "regression", "elastic net", "in JAX"],
)
def test_partial_fit_over_chunks_equals_one_unshuffled_pass(kind, keys):
    x, y, *_ = arrays(kind)
    weights = np.random.default_rng(0).integers(0, 3, len(y))
    estimator = AdaptiveRegressor if kind == "regression" else AdaptiveClassifier
    whole = estimator(max_iter=1, shuffle=False, **FIXED, **keys).fit(x, y, weights)
    chunked, classes = clone(whole), {} if kind == "regression" else {"classes": np.unique(y)}
    for rows in np.split(np.arange(len(y)), [1, 100]):
        chunked.partial_fit(x[rows], y[rows], sample_weight=weights[rows], **classes)
        chunked = pickle.loads(pickle.dumps(chunked))
    assert abs(whole.coef_).max() > 0.1
    assert_allclose(
        chunked.coef_, whole.coef_, atol=1e-6 * bool(keys.get("algorithm") == "adagrad")
    )
    assert_allclose(chunked.intercept_, whole.intercept_, atol=1e-6)


def test_given_numbers_mean_what_they_do_in_the_library():
    x, y, *_ = arrays("regression", rows=60)
    keys = {"penalty": "elasticnet", "l1_ratio": 0.25, "alpha": 0.04, "fit_intercept": False}
    model = AdaptiveRegressor(learning_rate=0.3, max_iter=1, shuffle=False, **keys).fit(x, y)
    penalty = adaprox.elastic_net(0.01, 0.03)
    optimizer = adaprox.ftrl_proximal(0.3, penalty=penalty, initial_accumulator_value=1)
    w, update = np.zeros(x.shape[1], np.float32), jax.jit(optimizer.update)
    state = optimizer.init(w)
    for row, target in zip(x.toarray(), y, strict=True):
        updates, state = update((row @ w - target) * row, state, w)
        w = optax.apply_updates(w, updates)
    assert_allclose(model.coef_, w, atol=1e-5)
    assert (model.learning_rate_, model.alpha_, model.intercept_) == (0.3, 0.04, 0)


@pytest.mark.parametrize("classes", [2, 3])
def test_the_default_needs_no_scaling(classes):
    y = np.digitize(
        X @ TRUTH + np.random.default_rng(1).logistic(size=len(X)), [0, 1.5][: classes - 1]
    )
    raw = X * UNITS + SHIFTS
    model = AdaptiveClassifier(random_state=0).fit(raw, y)
    peer = peers.LogisticRegression().fit(X, y)
    assert log_loss(y, model.predict_proba(raw)) < 1.003 * log_loss(y, peer.predict_proba(X))
    assert_allclose(
        model.coef_[-1] * UNITS - (classes > 2) * model.coef_.mean(0) * UNITS,
        peer.coef_[-1],
        atol=0.06,
    )


@pytest.mark.parametrize("loss", ["squared_error", "huber", "quantile", "poisson"])
def test_each_regression_loss_finds_its_peer_s_answer(loss):
    rng = np.random.default_rng(1)
    y = X @ TRUTH + rng.normal(size=len(X)) / 2
    if loss == "huber":  # the peer sees no outlier
        peer, y = (
            peers.LinearRegression().fit(X, y),
            y + 1e4 * rng.choice([-1, 0, 1], len(y), p=[0.02, 0.96, 0.02]),
        )
    elif loss == "poisson":
        y = rng.poisson(np.exp(X @ TRUTH / 2 + 1))
        peer = peers.PoissonRegressor(alpha=0).fit(X, y)
    elif loss == "quantile":
        peer = peers.QuantileRegressor(quantile=0.9, alpha=0).fit(X, y)
    else:
        peer = peers.LinearRegression().fit(X, y)
    raw = X * UNITS + SHIFTS
    model = AdaptiveRegressor(loss, quantile=0.9, random_state=0).fit(raw, 1000 * y)
    expected = peer.predict(X)
    assert np.sqrt(np.mean((model.predict(raw) / 1000 - expected) ** 2)) < 0.04 * expected.std()


def test_l1_gives_exact_zeros_and_the_lasso_s_weights():
    y = scale(X @ TRUTH + np.random.default_rng(1).normal(size=len(X)))
    model = AdaptiveRegressor(penalty="l1", alpha=0.1, random_state=0).fit(scale(X), y)
    assert model.coef_[3] == 0
    assert_allclose(model.coef_, peers.Lasso(0.1).fit(scale(X), y).coef_, atol=0.01)


def test_partial_fit_follows_the_setting_with_the_least_online_loss():
    y, model = X @ TRUTH > 0, AdaptiveClassifier(random_state=0)
    for rows in np.split(np.arange(2000), 10):
        model.partial_fit((X * UNITS + SHIFTS)[rows], y[rows], classes=[False, True])
    assert model.learning_rate_ == 1 and model.score(X * UNITS + SHIFTS, y) > 0.98


def test_warm_start_goes_on_and_takes_new_numbers():
    x, y, *_ = arrays("binary")
    keys = {"max_iter": 1, "shuffle": False, **FIXED}
    warm = AdaptiveClassifier(warm_start=True, **keys).fit(x, y).fit(x, y)
    twice = AdaptiveClassifier(**keys).fit(sparse.vstack([x, x]), np.tile(y, 2))
    assert np.array_equal(warm.coef_, twice.coef_)
    assert abs(warm.set_params(alpha=1.0).fit(x, y).coef_).max() < abs(twice.coef_).max() / 10
    with pytest.raises(ValueError, match="cannot go on"):
        warm.set_params(penalty="l1").fit(x, y)


def test_an_error_in_partial_fit_loses_nothing():
    x, y, *_ = arrays("regression")
    model, twin = (AdaptiveRegressor(**FIXED).partial_fit(x, y) for _ in range(2))
    with pytest.raises(ValueError, match="diverged"):
        model.partial_fit(x * 1e30, y)
    assert np.array_equal(model.partial_fit(x, y).coef_, twin.partial_fit(x, y).coef_)


@pytest.mark.parametrize("labels", [["b", "a"], [7, -3], [True, False], [2.0, 1.0]])
def test_labels_and_names_come_back(labels):
    frame, y = pd.DataFrame(X[:300], columns=list("abcd")), np.array(labels)[1 * (X[:300, 0] > 0)]
    model = AdaptiveClassifier(max_iter=5).fit(frame, y)
    assert model.predict(frame).dtype == y.dtype and model.score(frame, y) > 0.95
    assert list(model.feature_names_in_) == list("abcd")


def test_balanced_classes_equal_their_weights():
    y = X[:, 0] > 1
    balanced = AdaptiveClassifier(class_weight="balanced", random_state=0, **FIXED).fit(X, y)
    weights = np.where(y, 0.5 / y.mean(), 0.5 / (1 - y.mean()))
    assert_allclose(
        balanced.coef_, AdaptiveClassifier(random_state=0, **FIXED).fit(X, y, weights).coef_
    )


def test_sparse_input_is_neither_changed_nor_made_dense():
    rng, rows, width = np.random.default_rng(0), 40_000, 2000
    indices = rng.integers(0, width, rows * 50)  # unsorted, with repeats
    x = sparse.csr_array(
        (rng.random(len(indices)), indices, np.arange(rows + 1) * 50), (rows, width)
    )
    y, before = x @ rng.normal(size=width) > 0, (x.data.copy(), x.indices.copy())
    AdaptiveClassifier(max_iter=1).fit(x[:100], y[:100])  # compiles
    tracemalloc.start()
    model = AdaptiveClassifier(max_iter=2).fit(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 12 * x.nnz and model.score(x, y) > 0.9
    assert all(map(np.array_equal, (x.data, x.indices), before))


@pytest.mark.slow
def test_a_grid_search_in_two_processes_equals_one_in_this():
    x, y, *_ = arrays("multiclass")
    model, grid = AdaptiveClassifier(max_iter=5, random_state=0), {"loss": ["log_loss", "hinge"]}
    one, two = (GridSearchCV(model, grid, cv=2, n_jobs=n).fit(x, y) for n in (1, 2))
    assert np.array_equal(*(each.cv_results_["mean_test_score"] for each in (one, two)))
    assert two.best_score_ > 0.6
