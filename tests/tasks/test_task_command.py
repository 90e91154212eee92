import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from adaprox.cli.main import main
from adaprox.core.storage import read_archive
from adaprox.runner import load_weights
from tests.tasks.networks import TASK_FILE

COMMAND = ["run", "sweep.yaml", "--task", "task.py"]


def assert_same_run(first, second):
    for name in "results.csv", "curves.csv":
        assert Path(first, name).read_bytes() == Path(second, name).read_bytes()
    assert np.array_equal(load_weights(first)["w"], load_weights(second)["w"])


@pytest.mark.optimized
@pytest.mark.slow
def test_a_killed_run_goes_on_to_the_same_results(task_folder):
    arguments = [*COMMAND, "passes=5000", "algorithms.learning_rate=0.01"]
    command = [sys.executable, "-m", "adaprox", *arguments, "checkpoint_seconds=0"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    while not (saved := list(Path().glob("runs/sweep/checkpoints/*/*.npz"))):
        assert process.poll() is None
        time.sleep(0.005)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert 0 < read_archive(saved[0])[0]["seen"] < 50_000

    assert main(arguments) == main([*arguments, "--out", "whole"]) == 0
    assert_same_run("runs/sweep", "whole")


@pytest.mark.slow
def test_three_devices_give_the_results_of_one(task_folder):
    arguments = [*COMMAND, "seeds=[0, 1, 2]"]
    for count in "13":
        command = [sys.executable, "-m", "adaprox", *arguments, "--out", count]
        subprocess.run(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": count}, check=True)
    assert_same_run("1", "3")


def test_a_changed_loss_is_a_different_run_and_a_comment_is_not(task_folder, capsys):
    assert main(COMMAND) == 0
    Path("task.py").write_text("# a remark\n" + TASK_FILE)
    assert main(COMMAND) == 0
    Path("task.py").write_text(TASK_FILE.replace("0.1 *", "0.2 *"))
    assert main(COMMAND) == 1 and "--overwrite" in capsys.readouterr().err
    assert main([*COMMAND, "--overwrite"]) == 0


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("x[:, 1]", "z[:, 1]", "line 5: `y = x[:, 0] - z[:, 1]`: NameError"),
        ("key=None):", "key=None)", "line 7: `def loss(params, batch, key=None)`"),
        ("(6,)", "(5,)", "line 9: `return jnp.mean("),
        ('params["w"]', 'params["v"]', "KeyError: 'v'"),
        ("jnp.mean(", "(", "must be a scalar"),
        ("y[:160]", "y[:150]", "train[0] has 160, and train[1] has 150"),
        ("task =", "job =", "must define task"),
    ],
)
def test_an_error_is_one_line_with_the_user_s_own(task_folder, capsys, right, wrong, message):
    Path("task.py").write_text(TASK_FILE.replace(right, wrong))
    assert main(COMMAND) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert message in line and not Path("runs").exists()


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.integration
def test_the_quickstart_ends_with_a_sparse_network_as_good_as_the_dense_one(task_folder):
    assert main(["run", "quickstart"]) == 0
    with Path("runs/quickstart/results.csv").open(encoding="utf-8") as file:
        dense, *sparse = (row for row in csv.DictReader(file) if row["selected"] == "true")
    assert dense["algorithm"] == "optax.adamw"
    assert float(sparse[-1]["test_accuracy"]) > float(dense["test_accuracy"]) - 0.02 > 0.94
    kernels = np.concatenate([layer["kernel"].ravel() for layer in load_weights("runs/quickstart")])
    assert np.mean(kernels == 0) >= 0.9
    plots = {path.stem for path in Path("runs/quickstart").glob("*.png")}
    assert plots == {"loss", "sparsity", "learning_rate"}
