"""The benchmark runs, at sizes too small to time. Nothing here asserts a speed."""

import re
import subprocess
import sys

import pytest

from experiments.benchmark.__main__ import SECTIONS
from tests.documentation import ROOT, documented


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmark pins cores and reads /proc")
@pytest.mark.slow
@pytest.mark.longest
def test_every_section_gives_its_tables(tmp_path):
    assert documented("python -m experiments.benchmark")
    command = [sys.executable, "-m", "experiments.benchmark", "--quick", "--work", tmp_path]
    printed = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    assert printed.count("; cores: ") >= len(SECTIONS)
    learners = re.findall(r"(?m)^\| (?:Vowpal|scikit|adaprox,).*?\| 1 .*?\|.*?\| ([\d.]+)", printed)
    assert len(learners) == 7 and all(float(error) < 0.4 for error in learners)
