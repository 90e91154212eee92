"""Wrote the folder v1, as `python -m tests.release.record`, with the package of commit ff2e255."""

import json
import pickle
import pkgutil
import shutil
import tempfile
from contextlib import suppress
from unittest import mock

import jax
import numpy as np
import orbax.checkpoint as ocp
from flax import serialization

import adaprox
from adaprox.runner import run
from tests.release import surface
from tests.release.cases import AFTER, BEFORE, OPTIMIZERS, STORED

SWEEP = """\
data: {train: fruit.csv, label: state, holdout: 0.25}
loss: logistic
passes: 4
bias: true
shuffle: false
validation: 0.2
checkpoint_seconds: 0
algorithms:
  - {name: adagrad_da, learning_rate: 0.5, penalty: {l1: 1e-3}}
  - {name: arow, regularization: 1}
  - {name: adagrad, learning_rate: 0.5, average: uniform}
  - {name: ogd, learning_rate: 0.5, constraint: {box: {lower: -.inf, upper: 1}}}
"""


def record_surface():
    modules = [module.name for module in pkgutil.walk_packages(adaprox.__path__, "adaprox.")]
    lines = {
        "modules": modules,
        "names": [f"{name}({'; '.join(each)})" for name, each in surface.names().items()],
        "flags": sorted(surface.flags()),
        "config_keys": sorted(surface.config_keys()),
    }
    (STORED / "surface.json").write_text(json.dumps(lines, indent=0) + "\n")


def record_states():
    states = {name: case.advance(case.begin(), BEFORE) for name, case in OPTIMIZERS.items()}
    ends = {name: c.weights(c.advance(states[name], AFTER)) for name, c in OPTIMIZERS.items()}
    np.savez_compressed(STORED / "weights.npz", **ends)
    states = jax.device_get(states)
    (STORED / "states.pickle").write_bytes(pickle.dumps(states))
    (STORED / "states.msgpack").write_bytes(serialization.to_bytes(states))
    with tempfile.TemporaryDirectory() as folder:
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(f"{folder}/states", states)
        shutil.make_archive(STORED / "states.orbax", "xztar", f"{folder}/states")


def record_runs():
    """A finished run; and one in which a job on each engine is half done, and a fourth is over."""
    from adaprox.runner import training

    colours = ["red", "green", "brown"]
    rows = [
        f"{i * 7 % 11},{colours[i % 3]},{'ripe' if i % 3 + i % 2 < 2 else 'raw'}" for i in range(40)
    ]
    (STORED / "fruit.csv").write_text("\n".join(["size,colour,state", *rows, ""]))
    (STORED / "sweep.yaml").write_text(SWEEP)
    results = run(STORED / "sweep.yaml", out=STORED / "finished")
    np.save(STORED / "scores.npy", results.model.scores(STORED / "fruit.csv"))
    (STORED / "results.pickle").write_bytes(pickle.dumps(results))

    def save_early(path, header, arrays, save=training._save, finished=[]):  # noqa: B006
        if header.get("chunks", 9) <= 2 or (header.get("finished") and not finished):
            finished += [path] * ("finished" in header)
            save(path, header, arrays)

    stop = mock.patch("adaprox.runner.sweep.trials_of", side_effect=KeyboardInterrupt)
    with stop, mock.patch.object(training, "_save", save_early), suppress(KeyboardInterrupt):
        run(STORED / "sweep.yaml", out=STORED / "stopped")
    (STORED / "finished/learning_curves.png").unlink()
    for config in STORED.glob("*/config.yaml"):
        config.write_text(config.read_text().replace(str(STORED), ".."))


if __name__ == "__main__":
    STORED.mkdir()
    record_surface()
    record_states()
    record_runs()
