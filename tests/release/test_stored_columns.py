"""A stored model reads each column, and each format, as it did when it was trained."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

from adaprox.cli.main import main
from adaprox.runner import load_model
from tests.release.cases import COMMANDS, INPUTS, RELEASES

pytestmark = pytest.mark.quick


@pytest.fixture(autouse=True, params=list(RELEASES)[4:])
def release(request, tmp_path, monkeypatch):
    shutil.copytree(RELEASES[request.param] / "commands", tmp_path / "release")
    monkeypatch.chdir(shutil.copytree(INPUTS, tmp_path / "release", dirs_exist_ok=True))


def training_file(run):
    return Path(run, yaml.safe_load(Path(run, "config.yaml").read_text())["data"]["train"])


@pytest.mark.parametrize("run", COMMANDS)
def test_it_predicts_as_it_did_and_keeps_its_features_in_an_update(run):
    model, file = load_model(run), training_file(run)
    np.testing.assert_allclose(model.scores(file), np.load(f"{run}.npy"), atol=1e-4)
    assert main(["update", run, str(file), "--out", "more", "plots=[]", "--quiet"]) == 0
    updated = load_model("more").encoder
    assert updated.reader == model.encoder.reader
    assert updated.read(file).sum() == pytest.approx(model.encoder.read(file).sum())


def test_a_stored_config_runs_again_with_today_s_guesses():
    assert main(["run", "configured/config.yaml", "--out", "again", "--quiet"]) == 0
    before, after = (load_model(run).encoder.table.kinds for run in ("configured", "again"))
    assert (before.get("day"), before["store_id"]) == (None, "number")
    assert after == before | {"day": "date", "store_id": "category"}
