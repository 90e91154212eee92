"""Each documented sweep over a task file in experiments/tasks/, cut down to seconds."""

import csv
import runpy
import sys
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import adaprox
from adaprox.cli.main import main
from adaprox.runner import run
from adaprox.runner.config.loading import load_config
from adaprox.runner.launch.task_config import TaskConfig
from tests.documentation import ROOT, documented

TASKS = ROOT / "experiments/tasks"


@pytest.fixture
def sweep(data_folder, tmp_path):
    def rows(name, overrides):
        assert documented(f"adaprox run configs/{name}.yaml --task experiments/tasks/{name}.py")
        files = [f"{ROOT}/configs/{name}.yaml", "--task", f"{TASKS / name}.py"]
        assert main(["run", *files, "seeds=0", *overrides.split(), "--out", str(tmp_path)]) == 0
        with (tmp_path / "results.csv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file))

    return rows


@pytest.mark.optimized
def test_the_proximal_step_removes_units(sweep, tmp_path, monkeypatch, capsys):
    stronger = "algorithms.1.penalty.group_l2=0.006"  # as one pass must do the work of ten
    dense, sparse = sweep("mlp", f"passes=1 algorithms.learning_rate=0.3 {stronger}")
    dead = round(float(sparse["test_dead"]))
    assert float(sparse["test_accuracy"]) > 0.9 and float(dense["test_dead"]) == 0 and dead >= 64

    assert documented("python experiments/tasks/mlp.py runs/mlp")
    monkeypatch.setattr(sys, "argv", ["mlp.py", str(tmp_path)])
    runpy.run_path(str(TASKS / "mlp.py"), run_name="__main__")
    assert f"shrunk to {256 - dead} units: 0 predictions change" in capsys.readouterr().out


@pytest.mark.optimized
def test_the_penalty_in_the_loss_removes_none(sweep):
    [row] = sweep("mlp_in_loss", "passes=1 algorithms.learning_rate=0.3")
    assert float(row["test_accuracy"]) > 0.9 and float(row["test_dead"]) == 0


def test_folding_keeps_the_constant_that_a_dead_unit_sends(data_folder):
    from experiments.tasks import mlp  # it loads the data

    model = mlp.MLP(4, nnx.Rngs(0))
    model.hidden.kernel[...] *= jnp.array([1.0, 0.0, 0.0, 1.0])
    model.hidden.bias[...] = jnp.array([0.5, 2.0, -2.0, 0.0])
    pixels = np.random.default_rng(0).random((5, mlp.PIXELS), np.float32)
    small_apply, small = adaprox.shrink(mlp.MLP.__call__, mlp.with_constants_folded(model), pixels)
    assert small.hidden.kernel.shape == (mlp.PIXELS, 2)
    np.testing.assert_allclose(small_apply(small, pixels), model(pixels), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "share"), [("autoencoder", 0.2), ("poisson", 0.6), ("transformer", 0.05)]
)
def test_soap_lowers_the_loss_of_each_task(name, share, data_folder):
    assert documented(f"adaprox run configs/{name}.yaml --task experiments/tasks/{name}.py")
    keys = load_config(TaskConfig, ROOT / f"configs/{name}.yaml", [])
    assert len({len(entry.axes["learning_rate"]) for entry in keys.algorithms}) == 1

    task = runpy.run_path(str(TASKS / f"{name}.py"))["task"]
    few = replace(task, train=task.train[:8], validation=task.train[:8], test=None)
    rates = {"name": "soap", "learning_rate": [0, 0.003]}
    still, soap = (
        row["train_loss"] for row in run({"passes": 40, "algorithms": [rates]}, few).rows
    )
    assert soap < share * still
