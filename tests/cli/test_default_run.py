"""`adaprox run --data`: what it works out, and what its result must not depend on."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import ndcg_score

from adaprox.cli.task_guess import guess_task
from adaprox.data.cells import Column, as_cells
from adaprox.data.records import Records
from adaprox.runner import load_model
from tests.cli.files import houses, libsvm, save, sold, sparse_problem

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("labels", "task"),
    [
        (RNG.choice(["yes", "no"], 500), "binary"),
        (np.repeat(["- 50000.", "50000+."], [95, 5]), "binary"),
        (RNG.choice([1.5, 2.5], 500), "binary"),
        (RNG.integers(10, size=500), "multiclass"),
        (RNG.integers(1, 101, size=5000), "multiclass"),
        (np.repeat(np.arange(40), RNG.permutation(np.arange(1, 41) ** 2)), "multiclass"),
        (RNG.choice(["Paris, France", "Lyon, France", "Rome, Italy"], 50), "multiclass"),
        (RNG.choice(["jazz", "rock; pop", "pop", "jazz;rock", "rock"], 50), "multilabel"),
        (RNG.normal(size=500), "regression"),
        (RNG.integers(100, 400, size=5000) * 1000, "regression"),
        (RNG.integers(1, 6, size=500) * 5000, "regression"),
        (RNG.integers(18, 70, size=5000), "regression"),
        (RNG.poisson(6, size=5000), "regression"),
        (np.array([f"${x:,}" for x in RNG.integers(900, 9000, 99)]), "regression"),
    ],
    ids=range(14),
)
def test_the_task_is_told_from_the_labels(labels, task):
    records = Records("file", np.ones((len(labels), 1)), Column(as_cells(labels), "file", name="y"))
    assert guess_task(records, is_libsvm=False).task == task


def test_prices_are_predicted_in_any_units(adaprox):
    table, predictions = houses(), []
    for scale, offset in (1, 0), (1000, 0), (1e-3, 1e6):
        other = table.assign(price=table.price * scale + offset, area=table.area * scale + offset)
        other.to_csv("houses.csv", index=False)
        assert adaprox.train("--data houses.csv")["task"] == "regression"
        assert "Task: regression, as" in adaprox.out and "constant guess" in adaprox.out
        assert float(adaprox.chosen()["test_rmse"]) < 12_000 * scale
        predictions.append(
            (np.array(adaprox("predict run houses.csv").split(), float) - offset) / scale
        )
    assert_allclose(predictions[1:], predictions[:1] * 2, rtol=1e-4)


def test_insurance_needs_no_flag(adaprox, data_folder):
    assert adaprox.train(f"--data {data_folder}/tables/insurance.csv")["loss"] == "squared"
    assert float(adaprox.chosen()["test_r2"]) > 0.7


@pytest.mark.parametrize("keys", ["", "stream=true data.test=a.svm"])
def test_a_libsvm_column_may_have_any_units(adaprox, keys):
    (features, scores), losses = sparse_problem(), []
    for scale, offset in (1, 0), ([1e6, 1, 1e-6, 1e6, 1, 1], [0, 2000, 0, 0, 0, 0]):
        save("a.svm", libsvm(features * scale + offset, np.sign(scores).astype(int)))
        config = adaprox.train(f"--data a.svm {keys}")
        assert ("holdout" in config["data"]) == (not keys)
        losses.append(float(adaprox.chosen()["test_log_loss"]))
    assert losses[1] == pytest.approx(losses[0], rel=0.01) and losses[0] < 0.3
    assert load_model("run").encoder.read("a.svm").nnz < 0.6 * features.size


def test_queries_give_a_ranker(adaprox):
    features, scores = sparse_problem()
    grades = np.digitize(scores, [-1, 0, 1, 2])
    save(
        "a.svm", libsvm(features, [f"{grade} qid:{i // 20 - 1}" for i, grade in enumerate(grades)])
    )
    assert (
        adaprox.train("--data a.svm --test a.svm pairs=2000 refit=false")["loss"] == "ranking_hinge"
    )
    assert "NDCG" in adaprox.out
    predicted = np.array(adaprox("predict run a.svm").split(), float)
    expected = ndcg_score(grades.reshape(-1, 20), predicted.reshape(-1, 20), k=10)
    assert (
        float(adaprox.chosen()["test_ndcg"]) == pytest.approx(expected, abs=1e-5) and expected > 0.9
    )


def test_a_rare_class_is_held_out_in_proportion_and_learnt(adaprox):
    features, scores = sparse_problem(1000)
    save("a.svm", libsvm(features, (scores > np.quantile(scores, 0.98)).astype(int)))
    config = adaprox.train("--data a.svm")
    assert config["select_on"] == "log_loss" and config["data"]["stratify"]
    assert " 0.0200 " in next(line for line in adaprox.out.splitlines() if "constant guess" in line)
    assert float(adaprox.chosen()["test_auc"]) > 0.95


def test_the_kept_model_has_seen_the_held_out_rows_and_its_config_gives_it_again(adaprox):
    table = sold().assign(town=[f"town{i // 2}" for i in range(400)])
    table.to_csv("a.csv", index=False)
    adaprox.train("--data a.csv")
    assert load_model("run").encoder.width == 201 and "201 features" not in adaprox.out
    adaprox("run run/config.yaml --out again")
    assert adaprox.chosen("again") == adaprox.chosen()
    assert (load_model("run").weights != load_model("again").weights).nnz == 0


def test_a_model_that_learnt_nothing_is_said_to_be_useless_even_quietly(adaprox):
    sold().assign(price=RNG.choice(["a", "b"], 400)).to_csv("a.csv", index=False)
    adaprox.train("--data a.csv --quiet")
    assert not adaprox.out and "no better than a constant guess" in adaprox.err
    sold().to_csv("a.csv", index=False)
    adaprox.train("--data a.csv --quiet")
    assert not adaprox.out and not adaprox.err


def test_several_files_standard_input_and_other_formats_give_one_model(adaprox, monkeypatch):
    table = sold()
    table.to_csv("all.csv", index=False)
    table[:150].to_csv("a.csv", index=False)
    table[150:].iloc[:, ::-1].to_csv("b.csv", index=False, sep=";", decimal=",")
    table.to_parquet("all.parquet")
    table.to_json("all.jsonl", orient="records", lines=True)
    adaprox.train("--data all.csv")
    expected = adaprox("predict run all.csv --scores")
    assert load_model("run").predict(table) == [line.split()[0] for line in expected.splitlines()]
    for data in "a.csv --data b.csv", "all.parquet", "all.jsonl", "-":
        monkeypatch.setattr(
            sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("all.csv").read_bytes()))
        )
        adaprox.train(f"--data {data}")
        assert adaprox(f"predict run {data if ' ' not in data else 'all.csv'} --scores") == expected


def test_a_fault_in_a_second_file_is_placed_there_and_overwrites_nothing(adaprox):
    sold().to_csv("a.csv", index=False)
    adaprox.train("--data a.csv")
    before = Path("run/model.npz").read_bytes()
    save("b.csv", ["area,town,price", "50,east,cheap", "5O,east,cheap"])
    adaprox("run --data a.csv --data b.csv --out run --overwrite", code=1)
    assert "b.csv, line 3, column 'area'" in adaprox.err
    assert Path("run/model.npz").read_bytes() == before


def test_a_weight_column_decides_between_rows_that_disagree(adaprox):
    table = sold()
    flipped = table.assign(price=np.where(table.price == "dear", "cheap", "dear"))
    pd.concat([table.assign(w=1e-3), flipped.assign(w=1e-4)]).to_csv("a.csv", index=False)
    adaprox.train("--data a.csv --weight w")
    assert np.mean(load_model("run").predict(table) == table.price) > 0.9
    assert "'w': number" not in adaprox.out


def test_balanced_class_weights_move_the_threshold(adaprox):
    features, scores = sparse_problem(1000)
    save("a.svm", libsvm(features[:, :2], (scores > 3).astype(int)))
    positives = []
    for keys in "", "class_weights=balanced", "class_weights.1=15":
        adaprox.train(f"--data a.svm {keys}")
        positives.append(adaprox("predict run a.svm").split().count("1"))
    assert positives[0] < 50 and min(positives[1:]) > 200


def test_short_texts_with_emoji_and_without_spaces(adaprox):
    good, bad = ["works well", "👍", "很好用", "love it"], ["broke fast", "👎", "太差了", "hate it"]
    save(
        "a.csv",
        ["review,y", *[f"{x},{y}" for y, xs in (("good", good), ("bad", bad)) for x in xs] * 10],
    )
    adaprox.train("--data a.csv")
    save("new.csv", ["review", "👍👍 ok", "真好用", "", "so 👎", "太差"])
    lines = adaprox("predict run new.csv").splitlines()
    assert lines[:2] + lines[3:] == ["good", "good", "bad", "bad"]


def test_a_table_may_list_several_labels_in_a_cell(adaprox):
    table = houses()
    tags = np.char.add(
        np.where(table.area > 120, "big", "small"), np.where(table.town == "west", "; west", "")
    )
    table.assign(price=tags).to_csv("a.csv", index=False)
    assert adaprox.train("--data a.csv")["task"] == "multilabel"
    assert load_model("run").predict(pd.DataFrame({"area": [190], "town": ["west"]})) == [
        ("big", "west")
    ]


def test_the_task_can_be_overruled_and_svmlights_zero_is_refused(adaprox):
    features, scores = sparse_problem()
    save("a.svm", libsvm(features, np.digitize(scores, [-1, 1]) - 1))
    adaprox("run --data a.svm", code=1)
    assert "SVMlight" in adaprox.err and "a.svm, line" in adaprox.err
    assert adaprox.train("--data a.svm task=regression")["loss"] == "squared"
    assert adaprox.train("--data a.svm loss=logistic")["task"] == "multiclass"
