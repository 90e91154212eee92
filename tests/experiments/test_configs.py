"""Each documented command on a file in configs/, cut down to seconds."""

import csv
import gzip
import shlex
from collections import defaultdict
from pathlib import Path

import pytest

from adaprox.cli.main import main
from adaprox.data.public import rcv1
from adaprox.linear import sweep_task
from adaprox.runner.launch.linear_config import read_config
from tests.documentation import PAGES, ROOT, blocks

COMMANDS = [
    line
    for page in PAGES
    for block in blocks(page)
    for line in block.text.splitlines()
    if line.startswith("adaprox run configs/") and "--task" not in line
]
# The overrides, and a test error that every algorithm gets below, and a constant guess does not.
CUT_DOWN = {
    "census": ("train_fraction=[0.02,0.05] tune_on=2000", 0.058),
    "full_matrix": ("train_fraction=0.15 data.kernel.centers=10", 0.75),
    "mnist": ("train_fraction=0.02 tune_on=200 data.kernel.centers=200", 0.55),
    "ranking": ("pairs=500 data.topics=2", 0.02),
    "rcv1": ("", 0.01),
    "reuters": ("train_fraction=0.1", 0.045),
    "sparsity": ("train_fraction=0.1 data.topics=[earn,acq]", 0.04),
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


@pytest.fixture
def made_up_rcv1(tmp_path, monkeypatch):
    """In the published layout. A story has its topic's word, and one of 20 that say nothing."""
    topics = ["CCAT", "ECAT", "GCAT", "MCAT"]
    stories = [f"{n}  {1 + n % 4}:1 {5 + n // 4 % 20}:1\n" for n in range(400)]
    parts = [*(stories[i::5] for i in range(5)), [f"{topics[n % 4]} {n} 1\n" for n in range(400)]]
    (tmp_path / "rcv1").mkdir()
    for remote, part in zip(rcv1.FILES, parts, strict=True):
        (tmp_path / remote.path).write_bytes(gzip.compress("".join(part).encode()))
    monkeypatch.setenv("ADAPROX_DATA", str(tmp_path))


@pytest.mark.quick
def test_every_config_is_documented():
    named = {Path(command.split()[2]).stem for command in COMMANDS}
    assert named == set(CUT_DOWN)
    named |= {path.stem for path in ROOT.glob("experiments/tasks/*.py")}
    assert named == {path.stem for path in ROOT.glob("configs/*")}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_config_runs_to_its_table_and_plots(command, loading_once, tmp_path, request):
    _, _, name, *arguments = shlex.split(command)
    path = ROOT / name
    request.getfixturevalue("made_up_rcv1" if path.stem == "rcv1" else "data_folder")
    (overrides, limit), out = CUT_DOWN[path.stem], tmp_path / "out"
    words = [str(path), *arguments, "seeds=0", *overrides.split(), "--out", str(out)]
    assert main(["run", *words]) == 0

    config = read_config(path)
    with (out / "results.csv").open(encoding="utf-8") as file:
        chosen = [row for row in csv.DictReader(file) if row["selected"] == "true"]
    errors = defaultdict(list)  # under select_for_each, an algorithm has several
    for row in chosen:
        errors[row["algorithm"]].append(float(row["test_error"]))
    assert len(errors) == len(config.algorithms)
    assert max(map(min, errors.values())) < limit
    assert {plot.stem for plot in out.glob("*.png")} == set(config.plots)
