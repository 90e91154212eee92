"""Folds, widening, averaging over passes, and weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LogisticRegression

from adaprox.runner import InputError, from_arrays, run
from tests.cli.files import sparse_problem

pytestmark = pytest.mark.quick

FEATURES, SCORES = sparse_problem(200)
DATA = from_arrays(sparse.csr_array(FEATURES), SCORES > 0)


def config(rate=0.3, **keys):
    return {"loss": "logistic", "algorithms": [{"name": "adagrad", "learning_rate": rate}], **keys}


def test_the_grid_is_widened_until_its_best_is_inside():
    rows = run(config([1e-3, 1e-2], widen=9, folds=3, select_on="log_loss"), DATA).rows
    assert [row["learning_rate"] for row in rows] == [1e-3, 1e-2, 0.1, 1, 10]
    assert [row["selected"] for row in rows] == [False, False, False, True, False]


def test_a_higher_auc_is_chosen():
    rows = run(config([1e-3, 0.5, 1e3], folds=3, select_on="auc"), DATA).rows
    assert max(rows, key=lambda row: row["validation_auc"])["selected"]


def test_folds_never_validate_on_their_own_rows():
    memorable = from_arrays(sparse.eye_array(100), np.arange(100) % 2)
    [row] = run(config(3.0, passes=5, folds=5, select_on="log_loss"), memorable).rows
    assert row["validation_log_loss"] >= np.log(2)


def test_the_model_is_the_mean_of_the_last_passes():
    ends = [run(config(passes=n), DATA).model.weights.toarray() for n in (2, 3)]
    mean = run(config(passes=3, average_passes=2), DATA).model.weights.toarray()
    assert_allclose(mean, np.mean(ends, axis=0), rtol=1e-6)


@pytest.mark.parametrize("path", ["kernel", "lazy", "dense", "batches"])
def test_weighted_training_converges_to_scikit_learns_model(path):
    weights, features = np.where(FEATURES[:, 0] > 0, 2.0, 0.2), FEATURES[:, :2]
    data = from_arrays(
        features if path == "dense" else sparse.csr_array(features), SCORES > 0, weights=weights
    )
    keys = {"cpu_kernel": path == "kernel", "batch_size": 8 if path == "batches" else 1}
    model = run(config(passes=80, average_passes=40, class_weights={"True": 3}, **keys), data).model
    theirs = LogisticRegression(C=1e9, class_weight={True: 3, False: 1}).fit(
        features, SCORES > 0, weights
    )
    assert_allclose(
        np.append(model.weights.toarray(), model.bias),
        np.append(theirs.coef_, theirs.intercept_),
        atol=0.03,
    )


def test_a_step_that_a_weight_would_falsify_is_refused():
    keys = {"algorithms": [{"name": "arow", "regularization": 1}], "class_weights": "balanced"}
    with pytest.raises(InputError, match="no weighted form"):
        run(keys, DATA)
