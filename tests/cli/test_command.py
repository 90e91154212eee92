import csv
import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from adaprox.cli.main import main
from adaprox.core.storage import read_archive, write_archive
from adaprox.linear.engines.choice import engine_for
from adaprox.runner import load_model, run

pytestmark = pytest.mark.integration


def table(folder):
    with Path(folder, "results.csv").open() as file:
        return list(csv.DictReader(file))


def test_a_run_writes_its_folder(workspace, capsys):
    assert main(["run", "sweep.yaml"]) == 0
    assert "adagrad_da" in capsys.readouterr().out
    written = {path.name for path in Path("runs/sweep").iterdir()}
    assert written == {
        "run.json",
        "config.yaml",
        "results.csv",
        "times.csv",
        "model.npz",
        "optimizer.npz",
        "learning_curves.png",
    }
    rows = table("runs/sweep")
    assert len(rows) == 8 and [row["selected"] for row in rows].count("true") == 2
    assert {"seed", "learning_rate", "penalty.l1", "online_error", "nonzero_fraction"} < set(
        rows[0]
    )
    assert main(["run", "runs/sweep/config.yaml", "--out", "again"]) == 0
    assert table("again") == rows


def test_predictions_after_the_folder_has_moved(workspace, capsys):
    main(["run", "sweep.yaml", "--out", "here", "seeds=0"])
    shutil.move("here", "there")
    Path("train.svm").unlink()
    capsys.readouterr()
    assert main(["predict", "there", "test.svm", "--probabilities"]) == 0
    lines = [line.split("\t") for line in capsys.readouterr().out.splitlines()]
    truth = [line.split()[0] for line in Path("test.svm").read_text().splitlines()]
    [chosen] = [row for row in table("there") if row["selected"] == "true"]
    wrong = [line[0] != label for line, label in zip(lines, truth, strict=True)]
    assert np.mean(wrong) == pytest.approx(float(chosen["test_error"]))
    assert all((label == "1") == (float(yes) > float(no)) for label, no, yes in lines)
    assert read_archive(Path("there/model.npz"))[1]["weights"].all()


def test_a_table_is_predicted_by_column_name_in_its_own_labels(workspace, capsys):
    rows = [
        f"{i % 7},{colour},{label}"
        for i in range(60)
        for colour, label in (("red", "=Ripe"), ("green", "Raw"))
    ]
    Path("fruit.csv").write_text("\n".join(["size,[bold]colour,state", *rows]))
    Path("new.csv").write_text("[BOLD]Colour;size\ngreen;1,5\nRED;2\n")
    assert main(["run", "--data", "fruit.csv", "--label", "state", "loss=hinge"]) == 0
    assert "[bold]colour" in capsys.readouterr().out
    assert main(["predict", "runs/fruit", "new.csv"]) == 0
    assert capsys.readouterr().out == "Raw\n=Ripe\n"
    assert main(["predict", "runs/fruit", "new.csv", "--probabilities"]) == 1
    assert "logistic or softmax" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("libsvm/agaricus.txt.train", 0.01),
        ("libsvm/dna.scale", 0.1),
        ("libsvm/heart_scale", 0.3),
        ("libsvm/rcv1_sample.train.gz", 0.2),
        ("libsvm/yeast_train.txt.gz", 0.23),
        ("sms_spam/SMSSpamCollection", 0.025),
    ],
)
def test_the_default_sweep_on_real_files(data_folder, tmp_path, capsys, name, limit):
    assert main(["run", "--data", str(data_folder / name), "--out", str(tmp_path)]) == 0
    assert all(
        float(row["test_error"]) < limit for row in table(tmp_path) if row["selected"] == "true"
    )
    capsys.readouterr()
    assert main(["predict", str(tmp_path), str(data_folder / name)]) == 0
    predicted = set(",".join(capsys.readouterr().out.split()).split(","))
    assert len(predicted) > 1 and predicted <= set(load_model(tmp_path).labels.names)


def test_a_different_run_is_not_overwritten_unasked(workspace, capsys):
    main(["run", "sweep.yaml"])
    before = table("runs/sweep")
    Path("runs/sweep/notes.txt").write_text("mine")
    assert main(["run", "sweep.yaml", "seeds=5"]) == 1
    with Path("train.svm").open("a") as file:
        file.write("1 3:1\n")
    assert main(["run", "sweep.yaml"]) == 1
    assert capsys.readouterr().err.count("holds a different run") == 2
    assert table("runs/sweep") == before
    assert main(["run", "sweep.yaml", "--overwrite", "seeds=5"]) == 0
    assert table("runs/sweep")[0]["seed"] == "5" and Path("runs/sweep/notes.txt").exists()


def test_a_full_disk_loses_nothing(workspace, capsys, monkeypatch):
    main(["run", "sweep.yaml"])
    before = {path: path.read_bytes() for path in Path("runs/sweep").iterdir()}

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    assert main(["run", "sweep.yaml"]) == 1
    assert "No space left on device" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path("runs/sweep").iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run missing.yaml", "missing.yaml: No such file"),
        ("run --data broken.svm", "broken.svm, line 2"),
        ("run sweep.yaml --data train.svm", "either a CONFIG or --data"),
        ("run sweep.yaml --processes 2", "--coordinator"),
        ("run sweep.yaml --out train.svm", "is a file"),
        ("predict . test.svm", "holds no model.npz"),
        ("predict test.svm test.svm", "damaged"),
        ("predict pickled.npz test.svm", "damaged"),
        ("predict newer.npz test.svm", "format version is 99"),
    ],
)
def test_an_error_is_one_line(workspace, capsys, arguments, message):
    Path("broken.svm").write_text("1 1:1\n0 2:nan\n")
    np.savez("pickled.npz", header=np.array([{}]))
    with Path("newer.npz").open("wb") as file:
        write_archive(file, {"format_version": 99}, {})
    assert main(arguments.split()) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.slow
def test_a_killed_run_goes_on_to_the_same_model(workspace):
    arguments = ["run", "sweep.yaml", "passes=400", "checkpoint_seconds=0"]
    process = subprocess.Popen(
        [sys.executable, "-m", "adaprox", *arguments], stdout=subprocess.DEVNULL
    )
    while not list(Path().glob("runs/sweep/checkpoints/*/*.npz")):
        assert process.poll() is None
        time.sleep(0.005)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    headers = [read_archive(path)[0] for path in Path().glob("runs/sweep/checkpoints/*/*.npz")]
    assert any(0 < header.get("chunks", 0) < 400 for header in headers)

    assert main([*arguments[:-1]]) == main([*arguments[:-1], "--out", "whole"]) == 0
    assert table("runs/sweep") == table("whole")
    assert (load_model("runs/sweep").weights != load_model("whole").weights).nnz == 0


@pytest.mark.parametrize("keys", [["cpu_kernel=false"], ["algorithms.average=uniform"], []])
def test_every_engine_resumes_where_it_stopped(workspace, monkeypatch, keys):
    overrides = [
        *keys,
        "passes=3",
        "seeds=0",
        "checkpoint_seconds=0",
        "algorithms.learning_rate=1",
        "algorithms.penalty.l1=0.01",
    ]
    chunks = []

    def stopping_once(problem, family):
        engine = engine_for(problem, family)
        advance = engine.advance

        def counted(*arguments):
            chunks.append(1)
            if len(chunks) == 3:
                raise KeyboardInterrupt
            return advance(*arguments)

        engine.advance = counted
        return engine

    monkeypatch.setattr("adaprox.linear.sweep_task.engine_for", stopping_once)
    assert main(["run", "sweep.yaml", *overrides]) == 130
    resumed = run("sweep.yaml", out="runs/sweep", overrides=overrides)
    assert len(chunks) == 4
    whole = run("sweep.yaml", overrides=overrides)
    assert resumed.rows == whole.rows and (resumed.model.weights != whole.model.weights).nnz == 0
