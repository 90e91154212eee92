"""Real processes, which meet on the loopback address."""

import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from adaprox.cli.main import main
from adaprox.runner import load_model, load_weights
from tests.tasks.networks import TASK_FILE


@pytest.fixture
def start(workspace):
    started = []

    def pair(*arguments, second=()):
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        for number, own in enumerate([(), second]):
            cluster = f"--coordinator {address} --processes 2 --process-id {number}".split()
            command = [sys.executable, "-m", "adaprox", "run", *arguments, *own, *cluster]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            started.append(subprocess.Popen(command, **pipes))
        return started[-2:]

    yield pair
    for process in started:
        process.kill()
        process.communicate()


def assert_same_run(first, second):
    assert Path(first, "results.csv").read_bytes() == Path(second, "results.csv").read_bytes()
    assert (load_model(first).weights != load_model(second).weights).nnz == 0


def test_two_processes_give_the_results_of_one(start, optimized):
    sweep = "sweep.yaml", "seeds=[0, 1, 2]", "cpu_kernel=false"
    processes = start(*sweep, "--out", "two")
    (table, errors), (silence, _) = (process.communicate(timeout=300) for process in processes)
    assert [process.returncode for process in processes] == [0, 0], errors
    assert "adagrad_da" in table and "adagrad_da" not in silence
    assert main(["run", *sweep, "--out", "one"]) == 0
    assert_same_run("one", "two")


@pytest.mark.parametrize("victim", [0, 1])
def test_when_one_dies_the_other_says_so_and_a_new_start_resumes(start, victim):
    processes = start("sweep.yaml", "passes=1000", "checkpoint_seconds=0")
    while not list(Path().glob("runs/sweep/checkpoints/*/*.npz")):
        assert all(process.poll() is None for process in processes)
        time.sleep(0.005)
    processes.pop(victim).kill()
    [survivor] = processes
    assert "start them all again" in survivor.communicate(timeout=300)[1].splitlines()[-1]
    assert survivor.returncode != 0 and not Path("runs/sweep/results.csv").exists()

    assert [process.wait(300) for process in start("sweep.yaml", "passes=1000")] == [0, 0]
    assert main(["run", "sweep.yaml", "passes=1000", "--out", "whole"]) == 0
    assert_same_run("runs/sweep", "whole")


def test_processes_with_different_configs_are_refused(start):
    for process in start("sweep.yaml", second=["loss=hinge"]):
        assert "different configs or data" in process.communicate(timeout=300)[1]


def test_two_processes_train_a_task_as_one_does(start, optimized):
    Path("task.py").write_text(TASK_FILE)
    Path("net.yaml").write_text("seeds: [0, 1]\nalgorithms: [{name: adam, learning_rate: 0.1}]")
    sweep = "net.yaml", "plots=[]", "--task", "task.py"
    for process in start(*sweep, "--out", "two"):
        errors = process.communicate(timeout=300)[1]
        assert process.returncode == 0, errors
    assert main(["run", *sweep, "--out", "one"]) == 0
    assert Path("one/results.csv").read_bytes() == Path("two/results.csv").read_bytes()
    assert (load_weights("one")["w"] == load_weights("two")["w"]).all()
