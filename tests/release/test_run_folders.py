"""Run folders that the first release wrote: one finished, and one stopped in mid-run."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

from adaprox.runner import InputError, load_model, run
from tests.release.cases import STORED

CHECKPOINTS = sorted(path.relative_to(STORED) for path in STORED.glob("stopped/checkpoints/*/*"))


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "v1"))


def cells(folder, number=float):
    def read(cell):
        return number(cell) if cell[:1].isdigit() else cell

    with Path(folder, "results.csv").open() as file:
        return [read(cell) for row in csv.reader(file) for cell in row]


def assert_predicts_as_it_did(folder):
    scores = load_model(folder).scores("fruit.csv")
    np.testing.assert_allclose(scores, np.load("scores.npy"), atol=1e-5)


def test_a_finished_run_predicts_as_it_did():
    assert_predicts_as_it_did("finished")


def test_a_model_file_alone_opens():
    model = load_model("first_model/model_v1.npz")
    assert model.predict("first_model/fruit.csv") == ["ripe", "raw"] * 4


@pytest.mark.parametrize(
    ("config", "out"), [("sweep.yaml", "stopped"), ("finished/config.yaml", "new")]
)
def test_a_run_ends_with_the_results_that_it_had(config, out):
    run(config, out=out)
    assert cells(out) == cells("finished", lambda cell: pytest.approx(float(cell), rel=1e-4))
    assert_predicts_as_it_did(out)
    written, released = (Path(x, "config.yaml").read_text() for x in (out, "finished"))
    keys = list(yaml.safe_load(released))
    assert [key for key in yaml.safe_load(written) if key in keys] == keys


@pytest.mark.parametrize("position", range(4))
def test_each_checkpoint_is_read_and_not_merely_redone(position):
    CHECKPOINTS[position].write_bytes(b"")
    with pytest.raises(InputError, match=f"{CHECKPOINTS[position].name}: the file is damaged"):
        run("sweep.yaml", out="stopped")
