"""Huber, quantile and Poisson regression through the command, beside scikit-learn's metrics."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn import metrics

from adaprox.cli.main import main
from adaprox.runner import load_model

pytestmark = pytest.mark.quick

LOSSES = {
    "loss=huber huber_delta=20": lambda y, guess: special.huber(20, y - guess).mean(),
    "loss=quantile quantile=0.9": lambda y, guess: metrics.mean_pinball_loss(y, guess, alpha=0.9),
    "loss=poisson": metrics.mean_poisson_deviance,
}


@pytest.fixture
def visits(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.normal(40, 10, 400), "town": rng.choice(["a", "b"], 400)})
    table["visits"] = rng.poisson(np.exp(2 + table["age"] / 20 + (table["town"] == "a") / 2))
    monkeypatch.chdir(tmp_path)
    table.to_csv("visits.csv", index=False)
    return table


@pytest.mark.parametrize("keys", LOSSES)
def test_a_model_is_trained_measured_and_updated_under_its_own_loss(keys, visits, capsys):
    assert main(f"run --data visits.csv --label visits plots=[] passes=20 {keys}".split()) == 0
    assert main(["update", "runs/visits/model.npz", "visits.csv", "--out", "more", "plots=[]"]) == 0
    y, loss = visits["visits"].to_numpy(), LOSSES[keys]
    for run in "runs/visits", "more":
        capsys.readouterr()
        assert main(["evaluate", run, "visits.csv", "--json"]) == 0
        found, guess = json.loads(capsys.readouterr().out), load_model(run).predict("visits.csv")
        assert found["model"]["error"] == pytest.approx(loss(y, np.array(guess)), rel=1e-4)
        assert found["model"]["r2"] == pytest.approx(metrics.r2_score(y, guess), abs=1e-4)
        least = min(loss(y, np.full(len(y), x)) for x in np.arange(40.0, 200, 0.5))
        assert found["model"]["error"] < least / 2
        assert found["constant"]["error"] == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("loss=poisson", "labels of at least 0"),
        ("loss=huber quantile=0.9", "quantile goes with"),
        ("loss=quantile quantile=1", "less than 1"),
        ("loss=huber algorithms=[{name:~arow,regularization:~1}]", "no form for the loss huber"),
    ],
)
def test_what_cannot_be_trained_is_refused(keys, message, visits, capsys):
    visits.assign(visits=visits["visits"] - 30).to_csv("visits.csv", index=False)
    words = [word.replace("~", " ") for word in keys.split()]
    assert main(["run", "--data", "visits.csv", "--label", "visits", *words]) == 1
    assert message in capsys.readouterr().err
