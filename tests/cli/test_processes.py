"""Real processes, which meet on the loopback address."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from adaprox.cli.main import main
from adaprox.core.storage import read_archive
from adaprox.runner import load_model, load_weights
from tests.tasks.networks import TASK_FILE

# The command with short waits, which leaves a file once it is training.
IMPATIENT = """import os, sys, adaprox.__main__, adaprox.runner.cluster as cluster, rich.progress
cluster.HEARTBEAT_SECONDS = int(os.environ.get("HEARTBEAT", cluster.HEARTBEAT_SECONDS))
cluster.POLL_SECONDS, cluster.PIECE_BYTES = 0.02, 1000
rich.progress.Progress.advance = lambda *_: open(f"{os.getpid()}.training", "w").close()
sys.exit(adaprox.__main__.main())"""


def wait_for(pattern, count, processes):
    while len(list(Path().glob(pattern))) < count:
        assert all(process.poll() is None for process in processes)
        time.sleep(0.005)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"127.0.0.1:{free.getsockname()[1]}"


@pytest.fixture
def start(workspace):
    started = []

    def pair(*arguments, second=(), environment=None):
        """`second` and `environment` are for process 1 alone."""
        address = free_address()
        for number, (own, variables) in enumerate([((), None), (second, environment)]):
            cluster = f"--coordinator {address} --processes 2 --process-id {number}".split()
            command = [sys.executable, "-c", IMPATIENT, "run", *arguments, *own, *cluster]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            started.append(subprocess.Popen(command, env=os.environ | (variables or {}), **pipes))
        return started[-2:]

    yield pair
    for process in started:
        process.kill()
        process.communicate()


def assert_same_run(first, second):
    assert Path(first, "results.csv").read_bytes() == Path(second, "results.csv").read_bytes()
    assert (load_model(first).weights != load_model(second).weights).nnz == 0


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.integration
def test_two_processes_give_the_results_of_one(start):
    sweep = "sweep.yaml", "seeds=[0, 1, 2]", "cpu_kernel=false", "plots=[]"
    processes = start(*sweep, "--out", "two")
    (table, errors), (silence, _) = (process.communicate(timeout=300) for process in processes)
    assert [process.returncode for process in processes] == [0, 0], errors
    assert "adagrad_da" in table and "adagrad_da" not in silence
    assert main(["run", *sweep, "--out", "one"]) == 0
    # Twice the cores cut a grid into narrower programs, which XLA vectorises and rounds otherwise.
    pd.testing.assert_frame_equal(*(pd.read_csv(f"{run}/results.csv") for run in ("one", "two")))
    assert abs(load_model("one").weights - load_model("two").weights).max() < 1e-5


@pytest.mark.slow
def test_unequal_processes_one_of_them_late(start):
    os.mkfifo("slow.svm")
    sweep = "sweep.yaml", "seeds=[0, 1, 2]", "plots=[]"
    early, late = start(
        *sweep,
        "--out",
        "two",
        second=["data.train=slow.svm"],
        environment={"JAX_NUM_CPU_DEVICES": "2"},
    )
    with Path("slow.svm").open("wb") as pipe:  # it opens once the process asks for its data
        assert main(["run", *sweep, "--out", "one"]) == 0
        pipe.write(Path("train.svm").read_bytes())
    for process in early, late:
        errors = process.communicate(timeout=300)[1]
        assert process.returncode == 0, errors
    assert_same_run("one", "two")


@pytest.mark.parametrize("told", [[0, 1], [1]], ids=["both", "one"])
@pytest.mark.slow
def test_at_sigterm_all_write_a_checkpoint_and_exit(start, told):
    keys = "passes=1000000", "algorithms.learning_rate=1", "algorithms.penalty.l1=0"
    processes = start("sweep.yaml", *keys, "checkpoint_seconds=3600")
    wait_for("*.training", 2, processes)
    for number in told:
        processes[number].send_signal(signal.SIGTERM)
    for process in processes:
        assert "goes on from the last checkpoint" in process.communicate(timeout=60)[1]
        assert process.returncode == 143
    paths = Path().glob("runs/sweep/checkpoints/*/*.npz")
    assert [read_archive(path)[0]["seen"] > 0 for path in paths] == [True, True]


def test_under_slurm_a_process_keeps_all_its_devices():
    code = f"""import jax; from adaprox.runner import cluster
with cluster.joined("{free_address()}", 1, 0): print(jax.config.read("jax_cuda_visible_devices"))"""
    slurm = {f"SLURM_{key}": "1" for key in ("JOB_ID", "NTASKS", "LOCALID", "STEP_NUM_NODES")}
    slurm |= {"SLURM_PROCID": "0", "SLURM_STEP_NODELIST": "127.0.0.1"}
    command = [sys.executable, "-c", code]
    assert subprocess.check_output(command, env=os.environ | slurm, text=True).strip() == "all"


@pytest.mark.parametrize("victim", [0, 1])
@pytest.mark.slow
def test_when_one_dies_the_other_says_so_and_a_new_start_resumes(start, victim, monkeypatch):
    sweep = "sweep.yaml", "passes=1000", "plots=[]"
    with monkeypatch.context() as patch:
        patch.setenv("HEARTBEAT", "3")
        processes = start(*sweep, "checkpoint_seconds=0")
    wait_for("runs/sweep/checkpoints/*/*.npz", 1, processes)
    processes.pop(victim).kill()
    [survivor] = processes
    assert "start them all again" in survivor.communicate(timeout=300)[1].splitlines()[-1]
    assert survivor.returncode != 0 and not Path("runs/sweep/results.csv").exists()

    assert [process.wait(300) for process in start(*sweep)] == [0, 0]
    assert main(["run", *sweep, "--out", "whole"]) == 0
    assert_same_run("runs/sweep", "whole")


def test_processes_with_different_configs_are_refused(start):
    for process in start("sweep.yaml", second=["loss=hinge"]):
        assert "different configs or data" in process.communicate(timeout=300)[1]


@pytest.mark.optimized
@pytest.mark.slow
def test_two_processes_train_a_task_as_one_does(start):
    Path("task.py").write_text(TASK_FILE)
    Path("net.yaml").write_text("seeds: [0, 1]\nalgorithms: [{name: adam, learning_rate: 0.1}]")
    sweep = "net.yaml", "plots=[]", "--task", "task.py"
    for process in start(*sweep, "--out", "two"):
        errors = process.communicate(timeout=300)[1]
        assert process.returncode == 0, errors
    assert main(["run", *sweep, "--out", "one"]) == 0
    assert Path("one/results.csv").read_bytes() == Path("two/results.csv").read_bytes()
    assert (load_weights("one")["w"] == load_weights("two")["w"]).all()
