"""`predict`, `evaluate`, `inspect` and `update`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics

from adaprox.cli.main import main
from adaprox.runner import from_arrays, load_model, run
from tests.cli.files import houses, libsvm, save, sold, sparse_problem
from tests.release.cases import RELEASES

pytestmark = pytest.mark.quick


def test_each_row_gets_one_line(adaprox):
    sold().to_csv("a.csv", index=False)
    adaprox.train("--data a.csv")
    save("new.csv", ["town,area", "east,50", ",", "", "west,190", ""])
    lines = adaprox("predict run new.csv").splitlines()
    assert len(lines) == 3 and lines[::2] == ["cheap", "dear"]
    assert "skipped the empty line 4" in adaprox.err
    assert adaprox("predict run new.csv --out lines.txt --quiet") == adaprox.err == ""
    assert Path("lines.txt").read_text().splitlines() == lines
    save("broken.csv", ["town,area", "east,x"])
    for words in (
        "broken.csv --out lines.txt",
        "new.csv --out new.csv",
        "new.csv --out run/model.npz",
    ):
        adaprox(f"predict run {words}", code=1)
    assert Path("lines.txt").read_text().splitlines() == lines


@pytest.mark.parametrize(
    ("lines", "place"),
    [
        (["town,area", "east,", ",", ",50", ","], "line 3"),
        (["town,area", ",-", "east,?", "N/A,NaN", "west,50"], "line 2"),
        (['{"town": "east", "area": 50}', '{"town": null}', '{"area": "NA"}'], "line 2"),
    ],
)
def test_rows_with_no_values_are_predicted_and_noted(adaprox, lines, place):
    sold().to_csv("a.csv", index=False)
    adaprox.train("--data a.csv")
    save("new", lines)
    assert len(adaprox("predict run new").splitlines()) == len(lines) - ("{" not in lines[0])
    assert f"{place}: all that the model reads is missing in this row, and in 1 more" in adaprox.err


def test_a_model_of_arrays_finds_or_is_told_a_files_first_index(adaprox):
    features, scores = sparse_problem()
    config = {"loss": "squared", "algorithms": [{"name": "adagrad", "learning_rate": 0.3}]}
    expected = run(config, from_arrays(features, scores, regression=True), out="run").model.predict(
        features
    )
    for first in 0, 1:
        save("a.svm", libsvm(features, scores, first))
        assert_allclose(np.array(adaprox("predict run a.svm").split(), float), expected, atol=1e-5)
        assert not adaprox.err
    save("b.svm", ["0 1:1"])
    doubtful = adaprox("predict run b.svm")
    assert "index_base" in adaprox.err
    assert (
        doubtful
        == adaprox("predict run b.svm --index-base 1")
        != adaprox("predict run b.svm --index-base 0")
    )


def test_evaluate_agrees_with_scikit_learn(adaprox):
    train, test = sold(), sold(seed=1).assign(w=np.arange(400) % 7)
    train.assign(w=1).to_csv("a.csv", index=False)
    test.to_csv("b.csv", index=False)
    adaprox.train("--data a.csv --weight w")
    found = json.loads(adaprox("evaluate run b.csv --json"))
    dear, truth = load_model("run").probabilities(test)[:, 1], test.price == "dear"
    expected = {
        "error": metrics.zero_one_loss(truth, dear > 0.5, sample_weight=test.w),
        "log_loss": metrics.log_loss(truth, dear, sample_weight=test.w),
        "auc": metrics.roc_auc_score(truth, dear, sample_weight=test.w),
    }
    assert found["model"] == pytest.approx(expected, rel=1e-4)
    usual = np.full(400, np.mean(train.price == "dear"))
    assert found["constant"]["log_loss"] == pytest.approx(
        metrics.log_loss(truth, usual, sample_weight=test.w)
    )
    assert "log-loss" in adaprox("evaluate run b.csv") and not adaprox.err


def test_evaluate_and_inspect_speak_in_the_labels_units(adaprox):
    houses().to_csv("a.csv", index=False)
    adaprox.train("--data a.csv")
    found, guesses = (
        json.loads(adaprox("evaluate run a.csv --json")),
        load_model("run").predict("a.csv"),
    )
    assert found["model"]["rmse"] == pytest.approx(
        metrics.root_mean_squared_error(houses().price, guesses), rel=1e-5
    )
    assert found["model"]["r2"] == pytest.approx(metrics.r2_score(houses().price, guesses))
    first, second = (
        line.split(maxsplit=1) for line in adaprox("inspect run --top 2").splitlines()[-2:]
    )
    assert (first[1], second[1]) == ("area", "town: west")
    assert float(first[0]) == pytest.approx(2000 * houses().area.std(), rel=0.05)


def test_inspect_names_bins_products_and_words_as_plain_text(adaprox):
    sold().assign(note="a \x1b[2Jb c").assign(town=lambda t: t.town + "\x1b").to_csv(
        "a.csv", index=False
    )
    adaprox.train("--data a.csv --label price data.bins=3 data.products=4 data.columns.note=text")
    printed = adaprox("inspect run --top 99")
    assert "\x1b" not in printed
    assert all(
        part in printed for part in ("< area <= inf", " and town: ", "note: a 2jb", "Towards dear")
    )


@pytest.mark.parametrize(
    "keys",
    [
        "",
        "algorithms.name=adagrad",
        "cpu_kernel=false",
        "algorithms.average=uniform",
    ],
)
def test_an_update_equals_one_run_over_both_files(adaprox, keys):
    """The second file brings new categories, which land among the old features."""
    rng = np.random.default_rng(0)
    first, second = (
        pd.DataFrame(
            {
                "a": rng.choice(list(values), 60),
                "b": rng.choice(list(values), 60),
                "y": rng.choice(list("pqr"), 60),
            }
        )
        for values in ("km", "aklm")
    )
    algorithm = {"name": "ftrl_proximal", "learning_rate": [1e-9, 0.2, 30], "penalty": {"l1": 0.01}}
    config = {
        "data": {"train": "first.csv"},
        "loss": "softmax",
        "shuffle": False,
        "select_on": "log_loss",
        "plots": [],
    }
    first["y"] = np.where(first.a == "k", "p", first.y)
    for name, table in {
        "first": first,
        "second": second,
        "both": pd.concat([first, second]),
    }.items():
        table.to_csv(f"{name}.csv", index=False)
    Path("sweep.yaml").write_text(json.dumps(config | {"algorithms": [algorithm]}))
    adaprox(f"run sweep.yaml --out first {keys}")
    before = {path: path.read_bytes() for path in Path("first").iterdir()}
    assert "optimiser's state; 4 new features" in adaprox("update first second.csv --out updated")
    adaprox(f"run sweep.yaml --out both data.train=both.csv algorithms.learning_rate=0.2 {keys}")
    assert_allclose(*(load_model(x).scores("both.csv") for x in ("updated", "both")), atol=1e-5)
    assert {path: path.read_bytes() for path in Path("first").iterdir()} == before
    adaprox("update first second.csv --out first", code=1)


def test_updates_of_a_default_run_learn_new_words_and_indices(adaprox):
    save(
        "a.csv",
        [
            "text,y",
            *[f"it was {x} {i},{y}" for i in range(40) for x, y in (("good", 1), ("bad", 0))],
        ],
    )
    save(
        "b.csv",
        [
            "text,y",
            *[f"it was {x} {i},{y}" for i in range(40) for x, y in (("superb", 1), ("awful", 0))],
        ],
    )
    save("a.svm", ["1 1:5", "0 2:5"] * 20)
    save("b.svm", ["1 3:0.001", "0 4:900"] * 20)
    for suffix in "csv", "svm":
        adaprox.train(f"--data a.{suffix}")
        adaprox(f"update run b.{suffix} --out once --overwrite plots=[]")
        adaprox(f"update once b.{suffix} passes=1 --out twice --overwrite plots=[]")
        for name in "ab":
            assert (
                json.loads(adaprox(f"evaluate twice {name}.{suffix} --json"))["model"]["error"] == 0
            )


def test_a_released_run_goes_on_from_its_weights(adaprox):
    shutil.copytree(RELEASES["0.1.0"], "v1")
    words = "update v1/finished v1/fruit.csv --out still algorithms.learning_rate=1e-7"
    assert "from finished, with its weights" in adaprox(words)
    assert_allclose(load_model("still").scores("v1/fruit.csv"), np.load("v1/scores.npy"), atol=1e-3)
    adaprox("update v1/finished v1/fruit.csv --out moved")
    assert "its optimiser's state" in adaprox("update moved v1/fruit.csv --out further")
    before, after = (
        json.loads(adaprox(f"evaluate {x} v1/fruit.csv --json")) for x in ("v1/finished", "further")
    )
    assert after["model"]["error"] <= before["model"]["error"] < before["constant"]["error"]


def test_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.startswith("adaprox 0.")
