"""A sweep over a user's network, beside the loops that they would write. All compile afresh."""

import argparse
import functools
from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax

from adaprox.runner import Task, run
from experiments.benchmark.timing import at_least, at_most, medians, seconds, show

BATCH = 64


def network_task(width: int, rows: int, units: int) -> Task:
    model = nn.Sequential([nn.Dense(units), nn.relu, nn.Dense(10)])
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows + 1024, width), np.float32)
    y = (x @ rng.standard_normal((width, 10))).argmax(1)

    def loss(params: Any, batch: Any) -> jax.Array:
        logits = model.apply(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    train, validation = (x[:rows], y[:rows]), (x[rows:], y[rows:])
    return Task(lambda key: model.init(key, x[:1]), loss, train, validation)


def by_sweep(task: Task, rates: Sequence[float], passes: int) -> list[float]:
    algorithm = {"name": "optax.adam", "learning_rate": rates}
    config = {"batch_size": BATCH, "passes": passes, "algorithms": [algorithm]}
    return [row["validation_loss"] for row in run(config, task).rows]


def by_hand(task: Task, rates: Sequence[float], passes: int) -> list[float]:
    """A `lax.scan` over all the steps for each rate, and the same two final losses."""
    rng, rows = np.random.default_rng(0), len(task.train[0])
    batches = np.concatenate([rng.permutation(rows) for _ in range(passes)]).reshape(-1, BATCH)
    data, start = jax.device_put((task.train, task.validation)), task.init(jax.random.key(0))

    def train(rate: float, params: Any, data: Any, batches: Any) -> Any:
        optimizer = optax.adam(rate)

        def step(carry: Any, rows: Any) -> Any:
            params, state = carry
            value, gradients = jax.value_and_grad(task.loss)(params, [x[rows] for x in data[0]])
            updates, state = optimizer.update(gradients, state)
            return (optax.apply_updates(params, updates), state), value

        (params, _), curve = jax.lax.scan(step, (params, optimizer.init(params)), batches)
        return curve, *(task.loss(params, split) for split in data)

    return [float(jax.jit(functools.partial(train, r))(start, data, batches)[-1]) for r in rates]


def measure(options: argparse.Namespace) -> None:
    cases = {
        "64-64-10, 2,560 steps": (64, 8192, 64, 20),
        "784-256-10, 7,800 steps": (784, 49_920, 256, 10),
    }
    rows = []
    for name, (*shape, passes) in ({"tiny": (4, 128, 4, 1)} if options.quick else cases).items():
        task = network_task(*shape)
        many = [1e-3, 1e-2] if options.quick else np.geomspace(1e-4, 1e-2, 16).tolist()
        for rates in ([1e-3], many) if shape[0] < 784 else ([1e-3], many[::4]):
            found: dict[Any, list[float]] = {}

            def timed(work: Any, given: Any = (task, rates, passes), found: Any = found) -> float:
                jax.clear_caches()
                return seconds(lambda: found.update({work: work(*given)}))

            works = [functools.partial(timed, work) for work in (by_sweep, by_hand)]
            ours, theirs = medians(works, 1 if options.quick else 3 if len(rates) > 1 else 7)
            ratio = at_most(1.1, ours / theirs) if len(rates) == 1 else f"{theirs / ours:.2f}"
            ratio = at_least(3, theirs / ours) if len(rates) == 16 else ratio
            gap = np.abs(np.divide(found[by_sweep], found[by_hand]) - 1).max()
            rows.append([name, str(len(rates)), ours, theirs, ratio, f"{gap:.0e}"])
    headings = [
        "network",
        "settings",
        "sweep, s",
        "by hand, s",
        "one: time; many: speed",
        "losses differ by",
    ]
    show("A sweep beside a compiled scan for each setting", headings, rows)
