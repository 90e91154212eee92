"""A sweep beside loops written by hand."""

from dataclasses import replace

import jax
import numpy as np
import optax
import pytest

import adaprox
from adaprox.algorithms.by_name.factories import FACTORIES
from adaprox.algorithms.by_name.family import Family
from adaprox.runner import InputError, run
from adaprox.runner.config.loading import load_config
from adaprox.runner.launch.task_config import TaskConfig
from adaprox.runner.scheduler import Scheduler
from adaprox.runner.settings import settings_of
from adaprox.tasks.config_keys import TaskKeys
from adaprox.tasks.sweep_task import ModelTask
from tests.tasks.networks import MLP, TEST, TRAIN, VALIDATION, assert_close, by_hand, config, near

ADAMW = {"name": "optax.adamw", "learning_rate": [0.003, 0.03], "weight_decay": [0, 0.1]}
KERNELS = {"hidden": {"kernel": True, "bias": False}, "output": {"kernel": True}}
HIDDEN = {"hidden": {"kernel": True, "bias": False}, "output": {"kernel": False}}


def test_each_row_equals_a_hand_written_loop():
    rows = run(config(ADAMW, seeds=[0, 5]), MLP).rows
    assert len(rows) == 8
    for row in rows:
        optimizer = optax.adamw(row["learning_rate"], weight_decay=row["weight_decay"])
        params = by_hand(optimizer, seed=row["seed"])
        for name, split in {"train": TRAIN, "validation": VALIDATION, "test": TEST}.items():
            assert row[f"{name}_loss"] == near(MLP.loss(params, split))
        assert row["test_close"] == near(MLP.metrics(params, TEST)["close"])


@pytest.mark.parametrize(
    ("keys", "optimizer"),
    [
        (
            {"name": "optax.sgd", "schedule": "cosine", "warmup_steps": 4, "clip_norm": 0.3},
            optax.chain(
                optax.clip_by_global_norm(0.3),
                optax.sgd(optax.warmup_cosine_decay_schedule(0, 0.05, 4, 21)),
            ),
        ),
        ({"name": "optax.contrib.muon"}, optax.contrib.muon(0.05)),
        (
            {"name": "adamw", "weight_decay": 0.5, "mask": "kernel$", "schedule": "linear"},
            optax.adamw(optax.linear_schedule(0.05, 0, 21), weight_decay=0.5, mask=KERNELS),
        ),
        (
            {"name": "adam", "penalty": {"group_l2": 0.03, "axis": 0, "mask": "hidden/kernel"}},
            adaprox.adam(0.05, penalty=adaprox.group_l2(0.03, axis=0, mask=HIDDEN)),
        ),
        (
            {"name": "adagrad", "constraint": {"top_k": 0.25, "mask": "kernel"}},
            adaprox.adagrad(0.05, constraint=adaprox.top_k(0.25, mask=KERNELS)),
        ),
    ],
)
def test_keys_give_the_optimiser_that_a_user_would_write(keys, optimizer):
    results = run(config({"learning_rate": 0.05, **keys}), MLP)
    params = by_hand(optimizer)
    assert_close(results.model, params)
    weights = np.concatenate(list(map(np.ravel, jax.tree.leaves(params))))
    assert results.rows[0]["nonzero_fraction"] == np.mean(weights != 0)


def test_the_plot_against_seconds_scales_the_steps_by_a_measured_pace(tmp_path, monkeypatch):
    timings, measure = [], Scheduler.seconds_per_step
    monkeypatch.setattr(
        Scheduler, "seconds_per_step", lambda *x: timings.append(measure(*x)) or timings[-1]
    )
    soap = {"name": "soap", "learning_rate": 0.01, "refresh_every": 5}  # a count stays an int
    run(config(soap, plots=["seconds"]), MLP, out=tmp_path)
    assert len(timings) == 1 and timings[0] > 0 and (tmp_path / "seconds.png").exists()


def test_a_ramp_ends_at_its_budget():
    pruned = {"name": "adam", "learning_rate": 0.02, "constraint": {"top_k": 0.25, "ramp": 1}}
    assert run(config(pruned), MLP).rows[0]["nonzero_fraction"] == 0.25


@pytest.mark.filterwarnings("ignore:::optax")  # it deprecates some of them
@pytest.mark.parametrize("name", [name for name in FACTORIES if name.startswith("optax")])
def test_each_of_optax_s_optimisers_traces_with_its_numbers_as_lanes(name):
    rate = "max_learning_rate" if "polyak" in name else "learning_rate"
    keys = load_config(TaskConfig, config({"name": name, rate: [0.01, 0.02]}), [])
    task = keys.sweep_task(MLP)
    [family] = {setting.family for setting in settings_of(keys.algorithms, task)}
    trainer = task.trainer(family)
    assert trainer.bytes_per_setting > 0


def test_a_setting_that_diverges_spoils_no_other():
    good, bad = run(config({"name": "optax.sgd", "learning_rate": [0.1, 1e30]}), MLP).rows
    assert bad["diverged"] and bad["validation_loss"] is None and not bad["selected"]
    expected = MLP.loss(by_hand(optax.sgd(0.1)), VALIDATION)
    assert good["selected"] and good["validation_loss"] == near(expected)


@pytest.mark.parametrize(
    ("keys", "metric", "best"),
    [({}, "validation_loss", min), ({"minimize": "close"}, "validation_close", min),
     ({"maximize": "close"}, "validation_close", max)],
)  # fmt: skip
def test_the_choice_is_on_validation_rows(keys, metric, best):
    rows = run(config(ADAMW, **keys), replace(MLP, test=(TEST[0], -TEST[1]))).rows
    [chosen] = [row for row in rows if row["selected"]]
    assert chosen[metric] == best(row[metric] for row in rows)


def test_small_groups_and_rows_on_the_host_give_the_same_rows(monkeypatch):
    whole = run(config(ADAMW), MLP).rows
    monkeypatch.setattr("adaprox.tasks.splits.SHARE_OF_DEVICE", 0)
    monkeypatch.setattr("adaprox.tasks.sweep_task.MAX_CHUNK_STEPS", 4)
    for row, expected in zip(run(config(ADAMW, memory_gb=1e-9), MLP).rows, whole, strict=True):
        assert row["validation_loss"] == near(expected["validation_loss"])


def test_the_user_s_loss_is_traced_as_often_for_eight_settings_as_for_one():
    def traces(*algorithms):
        calls = []
        task = replace(MLP, loss=lambda params, batch: calls.append(1) or MLP.loss(params, batch))
        run(config(*algorithms), task)
        return len(calls)

    assert traces(ADAMW, ADAMW | {"name": "adamw"}) == traces({"name": "ogd", "learning_rate": 1})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": lambda p, b: (b[0] @ p["hidden"]["kernel"]) ** 2}, r"scalar.*shape \(16, 8\)"),
        ({"loss": lambda p, b: None}, "scalar.*None"),
        ({"loss": lambda p, b: (MLP.loss(p, b), {"accuracy": 1.0})}, "metrics="),
        ({"loss": lambda p: 0.0}, r"take \(params, batch\)"),
        ({"metrics": lambda p, b: {"each": b[1]}}, "'each' must be a scalar"),
        ({"train": (TRAIN[0], TRAIN[1][:-1])}, r"train\[0\] has 100, and train\[1\] has 99"),
        ({"validation": (TRAIN[0][:0], TRAIN[1][:0])}, "validation has no rows"),
        ({"test": (TEST[0], np.full(19, "a"))}, r"test\[1\] holds <U1"),
        ({"train": (TRAIN[0], np.full(100, 2**40))}, "jax_enable_x64"),
    ],
)
def test_a_bad_task_is_refused_before_a_folder_is_made(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run(config(ADAMW), replace(MLP, **changes), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("algorithm", "keys", "message"),
    [
        ({"name": "os.system"}, {}, "name"),
        ({"name": "optax.apply_updates"}, {}, "name"),
        ({"lr": 0.1}, {}, "lr"),
        ({"mask": "kernal"}, {}, "matches none of the leaves: 'hidden/bias'"),
        ({"mask": "*kernel"}, {}, "regular expression"),
        ({"penalty": {"l1": 0.1}}, {}, "l1 needs metric="),
        ({}, {"warmup_steps": 21}, "the run has 21 steps"),
        ({}, {"maximize": "accuracy"}, "only loss, close"),
        ({}, {"save": "adam"}, "save"),
    ],
)
def test_a_bad_config_is_refused(algorithm, keys, message):
    with pytest.raises(InputError, match=message):
        run(config(ADAMW | algorithm, **keys), MLP)


LAYOUT = adaprox.layout(MLP.loss, jax.eval_shape(MLP.init, jax.random.key(0)), TRAIN)


@pytest.mark.parametrize(
    ("keys", "arguments"),
    [
        (
            {"constraint": {"n_of_m": {"n": 1, "m": 2}, "layout": True, "ramp": 10}},
            {"constraint": adaprox.n_of_m(1, 2, layout=LAYOUT, ramp=10)},
        ),
        (
            {"constraint": {"top_groups": 4, "layout": True, "ramp": 0.5}},
            {"constraint": adaprox.top_groups(4, axis=0, mask="hidden/kernel", ramp=(-1, 10))},
        ),
        (
            {"penalty": {"l1": 0.05, "group_l2": 0.05, "layout": True, "mask": "hidden"}},
            {
                "penalty": (
                    adaprox.l1(0.05, mask="hidden/k"),
                    adaprox.group_l2(0.05, 0, mask="hidden/k"),
                )
            },
        ),
    ],
)
def test_a_config_finds_the_layout_from_the_loss(keys, arguments):
    found = run(config({"name": "adam", "learning_rate": 0.05, **keys}), MLP).model
    assert_close(found, by_hand(adaprox.adam(0.05, **arguments)))
    assert (found["hidden"]["kernel"] == 0).any() and found["hidden"]["bias"].all()


def test_top_units_in_a_config_needs_no_word_of_the_layout():
    keys = {"name": "adam", "learning_rate": 0.05, "constraint": {"top_units": 3, "ramp": 10}}
    found = run(config(keys), MLP).model
    assert_close(
        found, by_hand(adaprox.adam(0.05, constraint=adaprox.top_units(3, LAYOUT, ramp=10)))
    )
    assert adaprox.shrink(MLP.loss, found, TRAIN)[1]["hidden"]["bias"].shape == (3,)


def test_a_config_gives_soap_the_layout():
    task = ModelTask(MLP, TaskKeys(), [0], 1)
    family = Family("soap", (("layout", True),), ("learning_rate",))
    optimizer = task.builder.optimizer(family, family.arguments({"learning_rate": 0.1}))
    with pytest.raises(ValueError, match="the layout is of another tree"):
        optimizer.init({"other": np.ones((2, 2))})
