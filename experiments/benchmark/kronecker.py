"""SOAP beside Adam: a whole training step, and compilation on a transformer's tree."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import adaprox
from experiments.benchmark.compiled_step import compiled
from experiments.benchmark.networks import RATE
from experiments.benchmark.sweeps import network_task
from experiments.benchmark.timing import at_most, optax_step, race, repeated, show
from experiments.benchmark.trees import transformer

STEPS = 100  # in one timing, so that it holds its share of refreshes
VARIANTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    'sides="inputs"': {"sides": "inputs"},
    "refresh_every=20": {"refresh_every": 20},
    "refresh_every=50": {"refresh_every": 50},
    "max_size=512": {"max_size": 512},
    "max_size=512, refresh_every=50": {"max_size": 512, "refresh_every": 50},
}


def training(optimizer: optax.GradientTransformation, task: Any) -> Callable[[], Any]:
    def step(carry: Any, batch: Any) -> Any:
        return optax_step(optimizer)(carry, jax.grad(task.loss)(carry[0], batch))

    params = task.init(jax.random.key(0))
    once = repeated(step, (params, optimizer.init(params)), jax.device_put(task.train))
    return lambda: [once() for _ in range(STEPS)][-1]


def measure(options: Namespace) -> None:
    cases = (
        {"tiny": (4, 8, 4)}
        if options.quick
        else {"512": (784, 512, 256), "4,096": (784, 4096, 256)}
    )
    rows = []
    for batch, shape in cases.items():
        task = network_task(*shape)
        for name, arguments in list(VARIANTS.items())[: None if batch == "512" else 1]:
            optimizers = optax.adam(RATE), adaprox.soap(RATE, **arguments)
            theirs, ours = race(*(training(each, task) for each in optimizers), rounds=3)
            rows.append([batch, name, theirs / STEPS * 1e3, at_most(3, ours / theirs)])
    show("A training step of 784-256-10", ["batch", "soap", "optax.adam, ms", "over that"], rows)

    params = transformer(np.random.default_rng(0), 0.05, *((1, 12) if options.quick else (12, 192)))
    adam, soap = (compiled(f(RATE), params, [params]) for f in (optax.adam, adaprox.soap))
    state = sum(x.size for x in jax.tree.leaves(jax.eval_shape(adaprox.soap(RATE).init, params)))
    show(
        f"soap on {len(jax.tree.leaves(params))} leaves",
        ["compiling, s", "over optax.adam", "state, in copies", "temporaries, in copies"],
        [
            [
                soap.seconds,
                at_most(4, soap.seconds / adam.seconds),
                state / optax.tree.size(params),
                soap.copies,
            ]
        ],
    )
