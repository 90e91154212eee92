import csv
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics

from adaprox.linear.algorithm_keys import AlgorithmName
from adaprox.runner import InputError, from_arrays, run
from tests.synthetic import arrays, dataset

pytestmark = [pytest.mark.quick, pytest.mark.integration]

ADAGRAD = {"name": "adagrad_da", "learning_rate": [0.001, 1], "penalty": {"l1": 1e-3}}
RATE = {"learning_rate": 0.5}
OTHERS = {
    "full_matrix_adagrad": {**RATE, "block_size": 8, "penalty": {"l1": 1e-3}},
    "arow": {"regularization": 1, "full": True},
    "strongly_convex_adagrad": {"learning_rate": 2, "penalty": {"l2_squared": 1e-2}},
    "strongly_convex_ogd": {"curvature": 0.05, "average": "linear"},
    "stabilized_ogd": {**RATE, "constraint": {"l1_ball": 30}},
    "adaptive_ogd": {"radius": 3},
    "entropic_dual_averaging": {"gradient_bound": 1},
}


@pytest.mark.parametrize("name", get_args(AlgorithmName))
def test_every_algorithm_learns_from_a_config(name):
    features, *_ = arrays("binary", rows=3000)
    labels = features[:, :10].sum(axis=1) > 0  # positive weights, which the simplex can hold
    data = from_arrays(features[:2500], labels[:2500], features[2500:], labels[2500:])
    config = {
        "algorithms": [{"name": name, **OTHERS.get(name, RATE)}],
        "bias": "entropic" not in name,
    }
    [row] = run(config, data).rows
    assert row["test_error"] < 0.2 < min(labels.mean(), 1 - labels.mean())


@pytest.mark.parametrize(
    ("kind", "loss"),
    [
        ("binary", "logistic"),
        ("binary", "softmax"),
        ("multiclass", "logistic"),
        ("multilabel", "logistic"),
    ],
)
def test_metrics_agree_with_scikit_learn(kind, loss):
    results = run({"algorithms": [ADAGRAD], "loss": loss}, dataset(kind))
    *_, features, truth = arrays(kind)
    [row] = [row for row in results.rows if row["selected"]]
    chances = results.model.probabilities(features)
    if kind == "multilabel":
        assert row["test_error"] == pytest.approx(metrics.hamming_loss(truth, chances > 0.5))
        assert row["test_auc"] == pytest.approx(metrics.roc_auc_score(truth, chances))
        expected = metrics.log_loss(truth.ravel(), chances.ravel())
    else:
        predicted = np.array(results.model.predict(features), int)
        assert row["test_error"] == pytest.approx(1 - metrics.accuracy_score(truth, predicted))
        expected = metrics.log_loss(truth, chances)
    if kind == "binary":
        assert row["test_auc"] == pytest.approx(metrics.roc_auc_score(truth, chances[:, 1]))
    assert row["test_log_loss"] == pytest.approx(expected, rel=1e-4)


def test_a_setting_that_diverges_spoils_no_other():
    def rows(rates, dense):
        algorithm = {"name": "ogd", "learning_rate": rates}
        return run(
            {"algorithms": [algorithm], "loss": "squared"}, dataset("regression", dense=dense)
        ).rows

    for dense in (False, True):
        good, bad, *_ = rows([0.3, 1e9, 1e10, 1e11], dense)
        assert bad["diverged"] and bad["test_error"] is None and not bad["selected"]
        [alone] = rows(0.3, dense)
        assert good["test_error"] == pytest.approx(alone["test_error"], rel=1e-4)


def test_selection_never_sees_the_test_set():
    features, labels, *_ = arrays("binary")
    config = {"algorithms": [{**ADAGRAD, "penalty": {"l1": [1e-3, 10]}}]}
    for keys, criterion in ({}, "online_error"), ({"validation": 0.3}, "validation_error"):
        rows = run(config | keys, from_arrays(features, labels, features, 1 - labels)).rows
        [chosen] = [row for row in rows if row["selected"]]
        assert chosen[criterion] == min(row[criterion] for row in rows)
        assert chosen["test_error"] > 0.7


def test_the_model_is_the_selected_setting_even_if_the_first_seed_preferred_another():
    algorithm = {**ADAGRAD, "learning_rate": np.linspace(0.5, 1.5, 16)}
    results = run({"algorithms": [algorithm], "seeds": [0, 1, 2, 3]}, dataset("binary"))
    first = [row for row in results.rows if row["seed"] == 0]
    [chosen] = [row for row in first if row["selected"]]
    assert chosen["online_error"] > min(row["online_error"] for row in first)
    alone = run(
        {"algorithms": [{**ADAGRAD, "learning_rate": chosen["learning_rate"]}]}, dataset("binary")
    )
    assert_allclose(results.model.weights.toarray(), alone.model.weights.toarray(), atol=1e-6)


def test_small_groups_give_the_same_rows():
    config, data = {"algorithms": [{**ADAGRAD, "learning_rate": [0.1, 0.3, 1]}]}, dataset("binary")
    assert run(config, data).rows == run({**config, "memory_gb": 1e-9}, data).rows


def test_tuning_fractions_and_selection_for_each_value():
    config = {
        "algorithms": [{**ADAGRAD, "penalty": {"l1": [1e-3, 1e-2]}}],
        "tune_on": 100,
        "train_fraction": [0.5, 1],
        "select_for_each": "penalty.l1",
    }
    rows = run(config, dataset("binary")).rows
    assert [row["examples"] for row in rows if not row["selected"]] == [100, 100]
    chosen = sorted((row["penalty.l1"], row["examples"]) for row in rows if row["selected"])
    assert chosen == [(1e-3, 150), (1e-3, 300), (1e-2, 150), (1e-2, 300)]


def test_ranking_within_queries():
    features, scores, *_ = arrays("regression", rows=600)
    queries, grades = np.arange(600) // 20, np.digitize(scores, [0.5, 2])
    data = from_arrays(
        features[:400],
        grades[:400],
        features[400:],
        grades[400:],
        queries=queries[:400],
        test_queries=queries[400:],
    )
    results = run({"algorithms": [ADAGRAD], "loss": "ranking_hinge", "pairs": 3000}, data)
    [row] = [row for row in results.rows if row["selected"]]
    predicted = np.reshape(results.model.predict(features[400:]), (10, 20))
    precisions = map(metrics.average_precision_score, grades[400:].reshape(10, 20) > 0, predicted)
    assert row["test_average_precision"] == pytest.approx(np.mean(list(precisions)))
    assert row["test_average_precision"] > 0.9 and row["test_error"] < 0.1


def test_a_ranker_for_each_topic():
    results = run(
        {"algorithms": [ADAGRAD], "loss": "ranking_hinge", "pairs": 3000}, dataset("multilabel")
    )
    *_, features, truth = arrays("multilabel")
    [row] = [row for row in results.rows if row["selected"]]
    assert 1 - row["test_error"] == pytest.approx(
        metrics.roc_auc_score(truth, results.model.scores(features))
    )
    assert row["test_error"] < 0.1


def test_the_dense_path_says_why(capsys):
    algorithm = {"name": "adagrad_da", **RATE, "constraint": {"l1_ball": 1}}
    results = run({"algorithms": [algorithm]}, dataset("binary"), verbose=True)
    assert "adagrad_da: dense, as l1_ball couples the rows" in capsys.readouterr().out
    assert abs(results.model.weights).sum() <= 1


def test_users_text_stays_text(tmp_path, capsys):
    labels = ["=1+1", "[bold]x[/bold]", r"$\nosuch$", "_\x1b[2J"]
    run(
        {"algorithms": [{**ADAGRAD, "label": x} for x in labels]},
        dataset("binary"),
        out=tmp_path,
        verbose=True,
    )
    printed = capsys.readouterr().out
    assert "[bold]x[/bold]" in printed and "\x1b" not in printed
    with (tmp_path / "results.csv").open() as file:
        assert next(csv.DictReader(file))["algorithm"] == "'=1+1"
    assert (tmp_path / "learning_curves.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("multilabel", {"loss": "softmax"}, "multilabel"),
        ("regression", {}, "squared"),
        ("binary", {"data": {"name": "digits"}}, "give the data once"),
    ],
)
def test_a_config_that_does_not_suit_the_data_is_refused(kind, keys, message):
    with pytest.raises(InputError, match=message):
        run({"algorithms": [ADAGRAD], **keys}, dataset(kind))


def test_a_full_matrix_over_a_million_weights_is_refused_at_once():
    features, labels, *_ = arrays("binary")
    features.resize(300, 10**6)
    with pytest.raises(InputError, match=r"GiB.*block_size.*sketch_rank"):
        run(
            {"algorithms": [{"name": "full_matrix_adagrad", **RATE}]}, from_arrays(features, labels)
        )
