"""Run folders that each release wrote: finished ones, and ones stopped in mid-run."""

import csv
import shutil
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
import yaml

from adaprox.cli.main import main
from adaprox.core.storage import read_archive, write_archive
from adaprox.data import Encoder
from adaprox.runner import InputError, load_model, load_weights, run
from tests.release.cases import COMMANDS, INPUTS, RELEASES, TASK

pytestmark = pytest.mark.integration

first_release = pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
last_release = pytest.mark.parametrize("release", ["0.5.0"], indirect=True)
since_second_release = pytest.mark.parametrize("release", list(RELEASES)[1:], indirect=True)


@pytest.fixture(params=RELEASES)
def release(request, tmp_path, monkeypatch):
    """The current folder is a copy of the release's. Jobs are cut for as many cores as it had."""
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    monkeypatch.chdir(shutil.copytree(RELEASES[request.param], tmp_path / "release"))


def cells(folder, number=float):
    def read(cell):
        return number(cell) if cell[:1].isdigit() else cell

    with Path(folder, "results.csv").open() as file:
        return [read(cell) for row in csv.reader(file) for cell in row]


def assert_same_results(folder, released):
    assert cells(folder) == cells(released, lambda cell: pytest.approx(float(cell), rel=1e-4))


def assert_predicts_as_it_did(folder, scores="scores.npy"):
    np.testing.assert_allclose(load_model(folder).scores("fruit.csv"), np.load(scores), atol=1e-5)


def assert_has_the_released_weights(layer):
    with np.load("task_weights.npz") as expected:
        assert set(layer) == set(expected)
        for name, x in layer.items():
            np.testing.assert_allclose(x, expected[name], atol=1e-5)


def mark_half_done_jobs(folder):
    """Each gets a NaN in its record of errors, which a job that started again would lose."""
    lanes = 0
    for path in Path(folder).glob("checkpoints/**/*.npz"):
        header, arrays = read_archive(path)
        if "totals" in arrays:
            lanes += arrays["totals"].shape[1]
            with path.open("wb") as file:
                write_archive(file, header, arrays | {"totals": arrays["totals"] * np.nan})
    return lanes


def test_a_finished_run_predicts_as_it_did(release):
    assert_predicts_as_it_did("finished")


@first_release
def test_a_model_file_alone_opens(release):
    model = load_model("first_model/model_v1.npz")
    assert model.predict("first_model/fruit.csv") == ["ripe", "raw"] * 4


@pytest.mark.parametrize(
    ("config", "out"), [("sweep.yaml", "stopped"), ("finished/config.yaml", "new")]
)
def test_a_run_ends_with_the_results_that_it_had(release, config, out):
    run(config, out=out)
    assert_same_results(out, "finished")
    assert_predicts_as_it_did(out)
    written, released = (Path(x, "config.yaml").read_text() for x in (out, "finished"))
    assert yaml.safe_load(released).keys() <= yaml.safe_load(written).keys()


@last_release
@pytest.mark.parametrize("position", range(4))
def test_each_checkpoint_is_read(release, position):
    checkpoint = sorted(Path().glob("stopped/checkpoints/*/*"))[position]
    checkpoint.write_bytes(b"")
    with pytest.raises(InputError, match=f"{checkpoint.name}: the file is damaged"):
        run("sweep.yaml", out="stopped")


@since_second_release
def test_an_update_goes_on_from_the_stored_optimiser(release):
    assert main(["update", "finished", "fruit.csv", "--out", "updated"]) == 0
    assert_predicts_as_it_did("updated", "updated_scores.npy")


@since_second_release
@pytest.mark.parametrize("task", [None, TASK], ids=["alone", "with_its_task"])
def test_a_task_s_weights_open(release, task):
    assert_has_the_released_weights(load_weights("finished_task", task)["layer"])


@since_second_release
def test_a_task_s_run_ends_with_the_results_that_it_had(release):
    run("task.yaml", TASK, out="stopped_task")
    assert_same_results("stopped_task", "finished_task")
    assert_has_the_released_weights(load_weights("stopped_task")["layer"])


@since_second_release
@pytest.mark.parametrize(
    ("config", "task", "out"),
    [("sweep.yaml", None, "stopped"), ("task.yaml", TASK, "stopped_task")],
)
def test_a_half_done_job_goes_on_and_is_not_redone(release, config, task, out):
    marked = mark_half_done_jobs(out)
    rows = run(config, task, out=out).rows
    assert 0 < marked == sum(row["diverged"] for row in rows)


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


X, Y = TASK.validation
OTHER_TASKS = {
    "loss": replace(TASK, loss=lambda params, batch: 1.1 * TASK.loss(params, batch)),
    "model": replace(TASK, init=lambda key: jax.tree.map(lambda x: 2 * x, TASK.init(key))),
    "training_rows": replace(TASK, train=(TASK.train[0], -TASK.train[1])),
    "validation_rows": replace(TASK, validation=(X, -Y)),
}


@last_release
@pytest.mark.parametrize("changed", OTHER_TASKS)
def test_a_changed_task_is_a_different_run(release, changed):
    before = files_in("stopped_task")
    with pytest.raises(InputError, match="holds a different run"):
        run("task.yaml", OTHER_TASKS[changed], out="stopped_task")
    assert files_in("stopped_task") == before


@last_release
@pytest.mark.parametrize(("out", "keys"), [("stopped", ["select_on=log_loss"]), ("finished", [])])
def test_other_keys_and_finished_runs_are_not_taken_over(release, out, keys):
    before = files_in(out)
    with pytest.raises(InputError, match="holds a different run"):
        run("sweep.yaml", out=out, overrides=keys)
    assert files_in(out) == before


@pytest.fixture
def guessed_run(release, monkeypatch):
    """The command that goes on with a stopped `--data` run."""
    monkeypatch.chdir(shutil.copytree(INPUTS, "commands", dirs_exist_ok=True))
    return ["run", *COMMANDS["guessed"].split(), "--out", "stopped"]


@last_release
def test_a_run_with_no_config_ends_with_the_results_that_it_had(guessed_run):
    assert main(guessed_run) == 0
    assert_same_results("stopped", "guessed")
    scores = load_model("stopped").scores("shop.csv")
    np.testing.assert_allclose(scores, np.load("guessed.npy"), atol=1e-4)
    assert not Path("stopped/checkpoints").exists()


@last_release
def test_a_run_with_no_config_goes_on_from_its_checkpoints(guessed_run, capsys):
    assert mark_half_done_jobs("stopped")
    assert main(guessed_run) == 1 and "every setting diverged" in capsys.readouterr().err


@last_release
def test_checkpoints_of_other_features_are_refused(guessed_run, monkeypatch, capsys):
    """The features are only in another order, so the errors and the metrics are the same."""
    before, encode = files_in("stopped"), Encoder.encode
    monkeypatch.setattr(Encoder, "encode", lambda *given: encode(*given)[:, ::-1].sorted_indices())
    assert main(guessed_run) == 1 and "features of its columns" in capsys.readouterr().err
    assert files_in("stopped") == before
