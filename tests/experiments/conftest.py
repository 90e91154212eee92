import sys
import time

import pytest

from experiments import default_command
from experiments.benchmark import command, starting, timing
from experiments.one_shot import memory

USERS = command, default_command, memory, starting, timing


def in_this_process(code, **environment):
    began = time.perf_counter()
    try:
        exec(code, {})
    except SystemExit as stop:
        assert not stop.code
    return timing.Usage(time.perf_counter() - began, peak_gb=float("nan"))


@pytest.fixture
def in_one_process(monkeypatch):
    """What an experiment would time in a new process runs in this one, which has imported JAX."""
    monkeypatch.setattr(sys, "argv", sys.argv)  # so that it is put back
    for module in USERS:
        monkeypatch.setattr(module, "in_new_process", in_this_process)
