"""The benchmark runs, at sizes too small to time. Nothing here asserts a speed."""

import importlib
import re
import subprocess
import sys
from argparse import Namespace

import pytest

from experiments.benchmark.__main__ import ON_DEVICE, SECTIONS, main
from experiments.benchmark.timing import in_new_process
from tests.documentation import ROOT, documented

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it pins cores and reads /proc")


@pytest.fixture
def printed_by(data_folder, in_one_process, tmp_path, capsys):
    def measure(name):
        section = importlib.import_module(f"experiments.benchmark.{name}")
        section.measure(Namespace(quick=True, work=tmp_path))
        return capsys.readouterr().out

    return measure


@pytest.mark.parametrize("name", [name for name in SECTIONS if name not in ("passes", "mesh")])
def test_a_section_gives_its_tables(name, printed_by):
    assert "; cores: " in printed_by(name)


def test_every_learner_of_one_pass_learns(printed_by):
    row = r"(?m)^\| (?:Vowpal|scikit|adaprox,).*?\| 1 .*?\|.*?\| ([\d.]+)"
    errors = re.findall(row, printed_by("passes"))
    assert len(errors) == 7 and all(float(error) < 0.4 for error in errors)


@pytest.mark.quick
def test_each_section_gets_a_process_and_a_failure_is_named(monkeypatch):
    assert documented("python -m experiments.benchmark")
    started = []

    def run(command, check):
        started.append(command[3])
        return subprocess.CompletedProcess(command, int(command[3] == "dense"))

    monkeypatch.setattr(subprocess, "run", run)
    with pytest.raises(SystemExit, match=r"failed: dense$"):
        main(["--on-device"])
    assert started == list(ON_DEVICE)


def test_the_command_gives_the_mesh_four_devices(tmp_path):
    command = [sys.executable, "-m", "experiments.benchmark", "mesh", "--quick", "--work", tmp_path]
    assert "on a mesh of 4" in subprocess.check_output(command, cwd=ROOT, text=True)


@pytest.mark.quick
def test_a_new_process_reports_its_own_peak_or_its_error():
    assert 0.1 < in_new_process("b'x' * 10**8").peak_gb < 0.15
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        in_new_process("1 / 0")
