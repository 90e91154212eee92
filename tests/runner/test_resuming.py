"""A stopped run goes on if it computes the same, under any JAX, and is refused if not."""

import json
from concurrent.futures import CancelledError
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from pydantic import create_model
from rich.progress import Progress

from adaprox.data import Encoder
from adaprox.runner import InputError, run
from adaprox.runner.launch.linear_config import Config, read_config
from tests.tasks.networks import MLP, TRAIN, VALIDATION, assert_close, config, near

pytestmark = pytest.mark.quick

SGD = config({"name": "optax.sgd", "learning_rate": 0.1})
# The same loss in another jaxpr, as another JAX may trace it.
RETRACED = replace(MLP, loss=lambda params, batch: MLP.loss(params, batch) * 2 / 2)


def with_decay(strength):
    def loss(params, batch):
        return MLP.loss(params, batch) + strength * jnp.sum(params["output"]["kernel"] ** 2)

    return replace(MLP, loss=loss)


@pytest.fixture
def stopped(tmp_path, monkeypatch):
    """A folder whose run has taken 8 of its 21 steps."""
    chunks = iter([1])

    def stop_at_the_second_chunk(*_):
        if not next(chunks, None):
            raise CancelledError

    with monkeypatch.context() as patch, pytest.raises(CancelledError):
        patch.setattr("adaprox.tasks.sweep_task.MAX_CHUNK_STEPS", 4)
        patch.setattr(Progress, "advance", stop_at_the_second_chunk)
        run(SGD, MLP, out=tmp_path)
    return tmp_path


def edit_manifest(folder, **keys):
    path = folder / "run.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | keys))


def test_a_task_goes_on_under_another_jax_in_chunks_of_another_size(stopped, monkeypatch):
    whole, steps = run(SGD, MLP), []
    edit_manifest(stopped, jax="0.1.0")
    monkeypatch.setattr(Progress, "advance", lambda *given: steps.append(given[-1]))
    resumed = run(SGD, RETRACED, out=stopped)
    assert steps == [8, 13]
    assert resumed.rows[0]["validation_loss"] == near(whole.rows[0]["validation_loss"])
    assert_close(resumed.model, whole.model, 1e-6)


@pytest.mark.parametrize(
    "task",
    [
        with_decay(0.01),
        replace(MLP, init=lambda key: jax.tree.map(lambda x: 1.1 * x, MLP.init(key))),
        replace(MLP, metrics=lambda *_: {"close": 1.0}),
        replace(MLP, train=(TRAIN[0], jnp.asarray(TRAIN[1]).at[-1].add(1e-3))),
        replace(MLP, validation=(VALIDATION[0], -VALIDATION[1])),
    ],
    ids=["loss", "model", "metrics", "one_training_row", "validation_rows"],
)
def test_under_another_jax_a_changed_task_is_still_a_different_run(stopped, task):
    edit_manifest(stopped, jax="0.1.0")
    with pytest.raises(InputError, match="holds a different run"):
        run(SGD, task, out=stopped)


def test_under_the_same_jax_the_least_change_makes_a_different_run(stopped):
    with pytest.raises(InputError, match="holds a different run"):
        run(SGD, with_decay(1e-9), out=stopped)


@pytest.mark.parametrize("stream", [False, True])
def test_other_features_from_the_same_file_make_a_different_run(workspace, monkeypatch, stream):
    keys = {"out": "run", "overrides": ["plots=[]", f"stream={stream}"]}
    run("sweep.yaml", **keys)
    encode = Encoder.encode
    monkeypatch.setattr(Encoder, "encode", lambda *given: encode(*given) * (1 + 1e-7))
    run("sweep.yaml", **keys)
    monkeypatch.setattr(Encoder, "encode", lambda *given: encode(*given)[:, ::-1])
    with pytest.raises(InputError, match="holds a different run"):
        run("sweep.yaml", **keys)


def test_a_new_key_at_its_default_leaves_a_run_the_same(workspace):
    now = read_config("sweep.yaml")
    later = create_model("Later", __base__=Config, new_key=(int, 3))
    assert later(**dict(now)).decisive == now.decisive != later(**dict(now), new_key=4).decisive


def test_a_manifest_names_no_folder_but_its_own(workspace):
    run("sweep.yaml", out="run", overrides=["plots=[]"])
    edit_manifest(Path("run"), fingerprint="..")
    with pytest.raises(InputError, match="holds a different run"):
        run("sweep.yaml", out="run", overrides=["plots=[]"])
