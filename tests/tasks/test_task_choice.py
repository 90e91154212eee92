"""A sweep selects only a model that is in range, within its budget and finite."""

from concurrent.futures import CancelledError
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from adaprox.runner import Task, load_weights, run
from adaprox.runner.scheduler import Progress
from tests.tasks.networks import MLP, TRAIN, VALIDATION, assert_close, by_hand, config, near


def test_widening_keeps_a_share_and_a_decay_below_1():
    pruned = {"name": "adam", "learning_rate": 0.02, "constraint": {"top_k": [0.3, 0.6]}}
    rows = run(config(pruned, widen=2), MLP).rows
    assert [row["constraint.top_k"] for row in rows] == [0.3, 0.6, 0.84, 0.9484]

    # A large b2 remembers the first gradients, and keeps the steps small.
    rising = Task(
        lambda _: jnp.ones(1),
        lambda w, _: jnp.exp(5 * w).sum(),
        TRAIN,
        TRAIN,
        None,
        lambda w, _: {"w": w[0]},
    )
    adam = {"name": "optax.adam", "learning_rate": 0.1, "b2": [0.5, 0.9]}
    rows = run(config(adam, widen=2, maximize="w"), rising).rows
    assert [row["b2"] for row in rows] == [0.5, 0.9, 0.9878, 0.99863]


@pytest.mark.parametrize(
    ("average", "ramp", "center"),
    [("linear", 0.5, "init"), ("uniform", None, None), ("none", 99, "init"), ("none", 99, None)],
)
def test_the_model_keeps_its_budget_under_an_average_or_a_long_ramp(average, ramp, center):
    budget = {"top_k": 0.25, "ramp": ramp, "center": center}
    keys = {"name": "adam", "learning_rate": 0.02, "average": average, "constraint": budget}
    results, start = run(config(keys), MLP), MLP.init(jax.random.key(0))
    offsets = optax.tree.add_scale(results.model, -bool(center), start)
    assert sum(map(np.count_nonzero, jax.tree.leaves(offsets))) == 72 // 4
    assert results.rows[0]["validation_loss"] == near(MLP.loss(results.model, VALIDATION))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_with_no_finite_criterion_none_is_selected(value):
    task = replace(MLP, metrics=lambda *_: {"score": value})
    with pytest.warns(RuntimeWarning, match="diverged or has no finite validation_score"):
        results = run(config({"name": "ogd", "learning_rate": [0.1, 1]}, maximize="score"), task)
    assert results.model is None and not any(row["selected"] for row in results.rows)


# Its validation targets are half of those it trains on, so it passes its best on the way.
OVERSHOOTING = replace(MLP, validation=(TRAIN[0], TRAIN[1] / 2))
RATES = {"name": "optax.sgd", "learning_rate": [0.03, 0.1, 0.3]}


def test_best_pass_gives_each_setting_the_best_of_its_shorter_runs(tmp_path):
    results = run(config(RATES, passes=5, best_pass=True), OVERSHOOTING, out=tmp_path)
    losses = np.array(
        [
            [
                MLP.loss(by_hand(optax.sgd(rate), passes=passes), OVERSHOOTING.validation)
                for passes in range(1, 6)
            ]
            for rate in RATES["learning_rate"]
        ]
    )
    assert [row["best_pass"] for row in results.rows] == list(losses.argmin(1) + 1)
    assert len(set(losses.argmin(1))) > 1
    assert [row["validation_loss"] for row in results.rows] == list(map(near, losses.min(1)))
    lane, last = np.unravel_index(losses.argmin(), losses.shape)
    best = by_hand(optax.sgd(RATES["learning_rate"][lane]), passes=last + 1)
    assert_close(load_weights(tmp_path), best)


def test_a_stopped_run_remembers_its_best_passes(tmp_path, monkeypatch):
    keys = config(RATES | {"learning_rate": 0.3}, passes=5, best_pass=True)
    whole, chunks = run(keys, OVERSHOOTING), iter(range(3))

    def stop_later(*_):
        if next(chunks, None) is None:
            raise CancelledError

    with monkeypatch.context() as patch, pytest.raises(CancelledError):
        patch.setattr(Progress, "advance", stop_later)
        run(keys, OVERSHOOTING, out=tmp_path)
    resumed = run(keys, OVERSHOOTING, out=tmp_path)
    assert resumed.rows == whole.rows and whole.rows[0]["best_pass"] < 4
    assert_close(resumed.model, whole.model, 0)
