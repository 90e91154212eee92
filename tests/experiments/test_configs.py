"""Each documented command on a file in configs/, cut down to seconds."""

import csv
import shlex
from pathlib import Path

import pytest

from adaprox.cli.main import main
from adaprox.linear import sweep_task
from adaprox.runner.launch import read_config
from tests.documentation import PAGES, ROOT, blocks

COMMANDS = [
    line
    for page in PAGES
    for block in blocks(page)
    for line in block.text.splitlines()
    if line.startswith("adaprox run configs/") and "--task" not in line
]
# The overrides, and a test error that only a model that has learnt gets below.
CUT_DOWN = {
    "census": ("train_fraction=[0.02,0.05] tune_on=2000", 0.058),
    "full_matrix": ("train_fraction=0.15 data.kernel.centers=10", 0.6),
    "mnist": ("train_fraction=0.02 tune_on=200 data.kernel.centers=200", 0.4),
    "ranking": ("pairs=500 data.topics=2", 0.1),
    "rcv1": ("data.topics=[ECAT,CCAT,GCAT] data.holdout=0.25", 1),  # eight documents
    "reuters": ("train_fraction=0.1", 0.06),
    "sparsity": ("train_fraction=0.1 data.topics=[earn,acq]", 0.08),
}
LOADED = {}


@pytest.fixture
def loading_once(monkeypatch):
    def load(task, load=sweep_task.LinearTask._load):
        if task.keys.data not in LOADED:
            LOADED.clear()
            LOADED[task.keys.data] = load(task)
        return LOADED[task.keys.data]

    monkeypatch.setattr(sweep_task.LinearTask, "_load", load)


def test_every_config_is_documented():
    named = {Path(command.split()[2]).stem for command in COMMANDS}
    assert named == set(CUT_DOWN)
    named |= {path.stem for path in ROOT.glob("experiments/tasks/*.py")}
    assert named == {path.stem for path in ROOT.glob("configs/*")}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_config_runs_to_its_table_and_plots(command, loading_once, tmp_path, request):
    _, _, name, *arguments = shlex.split(command)
    path = ROOT / name
    request.getfixturevalue("small_rcv1" if path.stem == "rcv1" else "data_folder")
    (overrides, limit), out = CUT_DOWN[path.stem], tmp_path / "out"
    words = [str(path), *arguments, "seeds=0", *overrides.split(), "--out", str(out)]
    assert main(["run", *words]) == 0

    config = read_config(path)
    with (out / "results.csv").open(encoding="utf-8") as file:
        chosen = [row for row in csv.DictReader(file) if row["selected"] == "true"]
    assert len({row["algorithm"] for row in chosen}) == len(config.algorithms)
    assert min(float(row["test_error"]) for row in chosen) < limit
    assert {plot.stem for plot in out.glob("*.png")} == set(config.plots)
