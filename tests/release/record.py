"""Pins the installed release: `python -m tests.release.record VERSION` writes its folder."""

import itertools
import json
import pickle
import shutil
import sys
import tempfile
from contextlib import chdir, suppress
from unittest import mock

import jax
import numpy as np
import orbax.checkpoint as ocp
import yaml
from flax import serialization

import adaprox
from adaprox.cli.main import main
from adaprox.runner import job, load_model, load_weights, run
from adaprox.sklearn import AdaptiveRegressor
from tests.release import cases, surface
from tests.release.cases import AFTER, BEFORE, ESTIMATOR_ROWS, OPTIMIZERS, RELEASES, TASK

TASK_SWEEP = """\
batch_size: 8
passes: 4
plots: []
checkpoint_seconds: 0
algorithms:
  - {name: adam, learning_rate: [0.01, 0.1], constraint: {top_k: 0.5, ramp: 0.5, mask: kernel}}
  - {name: optax.sgd, learning_rate: 0.1}
"""


def record_surface():
    """Each release's holds all of the one before, so only the last is kept."""
    lines = {
        "names": [f"{name}({'; '.join(each)})" for name, each in surface.names().items()],
        "flags": sorted(surface.flags()),
        "config_keys": sorted(surface.config_keys()),
        "task_keys": sorted(surface.task_keys()),
    }
    surface.RECORD.write_text(json.dumps(lines, indent=0) + "\n")


def record_states(folder):
    chosen = OPTIMIZERS[folder.name]
    states = {name: case.advance(case.begin(), BEFORE) for name, case in chosen.items()}
    ends = {name: c.weights(c.advance(states[name], AFTER)) for name, c in chosen.items()}
    np.savez_compressed(folder / "weights.npz", **ends)
    states = jax.device_get(states)
    (folder / "states.pickle").write_bytes(pickle.dumps(states))
    (folder / "states.msgpack").write_bytes(serialization.to_bytes(states))
    with tempfile.TemporaryDirectory() as scratch:
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(f"{scratch}/states", states)
        shutil.make_archive(folder / "states.orbax", "xztar", f"{scratch}/states")


def run_halfway(start, *arguments, **keywords):
    """Leaves each job's checkpoint at its second chunk, but for one job that is over."""
    finished = itertools.count()

    def save_early(path, header, arrays, save=job._save):
        if header.get("chunks", 9) <= 2 or (header.get("finished") and next(finished) == 0):
            save(path, header, arrays)

    stop = mock.patch("adaprox.runner.search.ranked", side_effect=KeyboardInterrupt)
    with stop, mock.patch.object(job, "_save", save_early), suppress(KeyboardInterrupt):
        start(*arguments, **keywords)


def record_linear_runs(folder):
    for name in "fruit.csv", "sweep.yaml":
        shutil.copy(RELEASES["0.1.0"] / name, folder)
    results = run(folder / "sweep.yaml", out=folder / "finished")
    np.save(folder / "scores.npy", results.model.scores(folder / "fruit.csv"))
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
    run_halfway(run, folder / "sweep.yaml", out=folder / "stopped")
    (folder / "finished/learning_curves.png").unlink()
    with tempfile.TemporaryDirectory() as scratch:
        assert main(["update", f"{folder}/finished", f"{folder}/fruit.csv", "--out", scratch]) == 0
        np.save(folder / "updated_scores.npy", load_model(scratch).scores(folder / "fruit.csv"))
    for config in folder.glob("*/config.yaml"):
        config.write_text(config.read_text().replace(str(folder), ".."))


def record_task_runs(folder):
    (folder / "jax_version.txt").write_text(jax.__version__)
    (folder / "task.yaml").write_text(TASK_SWEEP)
    run(folder / "task.yaml", TASK, out=folder / "finished_task")
    np.savez(folder / "task_weights.npz", **load_weights(folder / "finished_task")["layer"])
    run_halfway(run, folder / "task.yaml", TASK, out=folder / "stopped_task")
    for note in folder.glob("*/weights/commit_success.txt"):
        note.write_text(note.read_text().replace(f"{folder}/", ""))


def record_commands(folder):
    with chdir(shutil.copytree(cases.INPUTS, folder / "commands")):
        for name, words in cases.COMMANDS.items():
            assert main(["run", *words.split(), "--out", name, "--quiet"]) == 0
            file = yaml.safe_load((folder / "commands" / name / "config.yaml").read_text())
            np.save(f"{name}.npy", load_model(name).scores(file["data"]["train"]))
        run_halfway(main, ["run", *cases.COMMANDS["guessed"].split(), "--out", "stopped"])
    for path in cases.INPUTS.iterdir():
        (folder / "commands" / path.name).unlink()
    for config in folder.glob("commands/*/config.yaml"):
        config.write_text(config.read_text().replace(f"{folder}/commands", ".."))


def record_smaller_models(folder):
    (folder := folder / "smaller").mkdir()
    for name, sets in cases.PACKED.items():
        params = adaprox.prox(cases.LAYERS, 1.0, constraint=sets)
        np.savez(folder / f"{name}.packed.npz", **adaprox.pack(params, sets))
        np.savez_compressed(folder / f"{name}.npz", **params)
    half = adaprox.prox(cases.LAYERS, 1.0, constraint=adaprox.top_units(0.5, cases.LAYERS_LAYOUT))
    small_apply, small = adaprox.shrink(cases.two_layers, half, cases.LAYER_INPUTS)
    np.savez(folder / "kept.npz", **small_apply.kept)
    np.savez(folder / "small.packed.npz", **adaprox.pack(small))
    np.save(folder / "outputs.npy", cases.two_layers(half, cases.LAYER_INPUTS))


def record_estimator(folder):
    estimator = AdaptiveRegressor(random_state=0).partial_fit(*ESTIMATOR_ROWS)
    (folder / "estimator.pickle").write_bytes(pickle.dumps(estimator))
    np.save(folder / "estimator_coef.npy", estimator.partial_fit(*ESTIMATOR_ROWS).coef_)


if __name__ == "__main__":
    release = RELEASES[sys.argv[1]]
    release.mkdir()
    record_surface()
    record_states(release)
    record_linear_runs(release)
    record_task_runs(release)
    record_commands(release)
    record_smaller_models(release)
    record_estimator(release)
