"""A short run of the MNIST example."""

import re

import jax.numpy as jnp
import numpy as np
from flax import nnx

from experiments import flax_mlp
from tests.documentation import documented


def test_cutting_down_keeps_the_constant_that_a_dead_unit_sends():
    model = flax_mlp.MLP(4, nnx.Rngs(0))
    model.hidden.kernel[...] *= jnp.array([1.0, 0.0, 0.0, 1.0])
    model.hidden.bias[...] = jnp.array([0.5, 2.0, -2.0, 0.0])
    small = flax_mlp.cut_down(model)
    pixels = np.random.default_rng(0).random((5, flax_mlp.PIXELS), np.float32)
    assert small.hidden.kernel.shape == (flax_mlp.PIXELS, 2)
    np.testing.assert_allclose(small(pixels), model(pixels), atol=1e-5)


def test_only_the_proximal_step_removes_units(data_folder, optimized, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert documented("python -m experiments.flax_mlp")
    command = "--units 64 --epochs 2 --examples 10000 --seeds 1 --rates 0.3 --strengths 0.01"
    flax_mlp.main(command.split())
    printed = capsys.readouterr().out

    def row(method):
        line = next(line for line in printed.splitlines() if method in line)
        accuracy, _, dead_units, _ = map(float, re.findall(r"([\d.]+) \(", line))
        return accuracy, dead_units

    accuracy, dead_units = row("adaprox.ftrl_proximal")
    assert accuracy > 90
    assert dead_units >= 32
    assert row("penalty in the loss")[1] == 0
    assert f"cut down to {64 - dead_units:.0f} units: 0 predictions change" in printed
