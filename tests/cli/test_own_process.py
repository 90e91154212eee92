"""The command as a process of its own: what it loads, and what it meets there."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from adaprox.linear.engines import head_start

REPORTING = """import atexit, sys, adaprox.__main__
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
sys.exit(adaprox.__main__.main())"""


def command(words, **environment):
    """What it prints, and the modules that it loads."""
    arguments = [sys.executable, "-c", REPORTING, *words.split()]
    done = subprocess.run(arguments, capture_output=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout, set(done.stderr.splitlines()[-1].decode().split())


@pytest.mark.slow
def test_it_loads_only_what_it_needs(workspace):
    for flag in "--help", "--version":
        printed, loaded = command(flag)
        assert b"adaprox" in printed and "numpy" not in loaded
    _, loaded = command("run --data train.svm passes=2 plots=[] --out run")
    assert "numba" in loaded and not {"jax", "pandas", "matplotlib"} & loaded
    for words in "predict run test.svm", "evaluate run test.svm", "inspect run":
        printed, loaded = command(words)
        assert printed and not {"jax", "numba", "pandas"} & loaded


@pytest.mark.slow
def test_a_console_that_lacks_the_labels_letters(workspace):
    rows = "".join(f"{n},{'猫' if n < 20 else '狗'}\n" for n in range(40))
    Path("pets.csv").write_text(f"重量,label\n{rows}", encoding="utf-8")
    for words in "run --data pets.csv passes=2", "inspect runs/pets", "predict runs/pets pets.csv":
        printed, _ = command(words, PYTHONIOENCODING="cp1252")
        assert rb"\u732b" in printed


@pytest.mark.slow
def test_a_first_run_on_a_large_file_takes_the_kernel_from_its_helper(workspace):
    code = f"""import adaprox.runner, {head_start.__name__} as head_start
head_start.SLOW_TO_READ, head_start.cores = 0, lambda: 2
assert adaprox.runner.run("sweep.yaml").model
from adaprox.linear.engines.numba_loop import compiled
assert compiled(False).load().stats.cache_hits"""
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": "new"}, check=True
    )
