"""Batched decompositions that ran at once would wait for ever on a CPU with few cores."""

import os
import subprocess
import sys

import pytest

MANY_LEAVES = """
import jax, adaprox
optimizer = adaprox.full_matrix_adagrad(0.1, block_size=32)
params = dict(enumerate(jax.random.normal(jax.random.key(0), (6, 40, 32))))
step = lambda state, _: (optimizer.update(params, state, params)[1], None)
jax.block_until_ready(jax.lax.scan(step, optimizer.init(params), length=50))
"""
MANY_JOBS = """
from adaprox.runner import run
blocks = {"name": "full_matrix_adagrad", "block_size": 32, "learning_rate": [0.1, 1]}
run({"data": {"name": "digits"}, "seeds": [0, 1], "train_fraction": 0.05, "algorithms": [blocks]})
"""


@pytest.mark.optimized
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs to pin two cores")
@pytest.mark.parametrize("program", [MANY_LEAVES, MANY_JOBS], ids=["leaves", "jobs"])
def test_it_ends(program, monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")  # which the tests set, and users do not
    two_cores = "import os; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])"
    done = subprocess.run([sys.executable, "-c", two_cores + program], timeout=300)
    assert done.returncode == 0
