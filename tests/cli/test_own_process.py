"""The command as a process of its own: what it loads, and what it meets there."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

REPORTING = """import atexit, sys, adaprox.__main__
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
sys.exit(adaprox.__main__.main())"""

ALONE = """import sys, threading
def refuse_company(event, arguments):
    if event == "import" and arguments[0] == "matplotlib.ft2font":
        assert threading.active_count() == 1, threading.enumerate()
sys.addaudithook(refuse_company)
"""


def command(words, prelude="", **environment):
    """What it prints, and the modules that it loads."""
    arguments = [sys.executable, "-c", prelude + REPORTING, *words.split()]
    done = subprocess.run(arguments, capture_output=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout, set(done.stderr.splitlines()[-1].decode().split())


@pytest.mark.slow
def test_it_loads_only_what_it_needs(workspace):
    for flag in "--help", "--version":
        printed, loaded = command(flag)
        assert b"adaprox" in printed and "numpy" not in loaded
    _, loaded = command("run --data train.svm passes=2 plots=[] --out run")
    assert "numba" in loaded and not {"jax", "matplotlib"} & loaded
    for words in "predict run test.svm", "evaluate run test.svm", "inspect run":
        printed, loaded = command(words)
        assert printed and "jax" not in loaded


@pytest.mark.slow
def test_matplotlib_loads_beside_no_other_thread(workspace):
    _, loaded = command("run --data train.svm passes=2 --out run", prelude=ALONE)
    assert "matplotlib.ft2font" in loaded


@pytest.mark.slow
def test_a_console_that_lacks_the_labels_letters(workspace):
    rows = "".join(f"{n},{'猫' if n < 20 else '狗'}\n" for n in range(40))
    Path("pets.csv").write_text(f"重量,label\n{rows}", encoding="utf-8")
    for words in "run --data pets.csv passes=2", "inspect runs/pets", "predict runs/pets pets.csv":
        printed, _ = command(words, PYTHONIOENCODING="cp1252")
        assert rb"\u732b" in printed
