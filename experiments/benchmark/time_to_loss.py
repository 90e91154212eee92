"""The seconds in which each optimiser brings the small transformer to AdamW's best loss."""

import functools
import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import optax

import adaprox
from experiments.benchmark.timing import at_most, optax_step, race, show
from experiments.tasks.transformer import task

WARMUP, STRETCH = 50, 10  # the last is the steps between two looks at the loss
RATES = 0.03, 0.01, 0.1, 0.003
OPTIMIZERS: dict[str, Callable[[Any], optax.GradientTransformation]] = {
    "optax.adamw": optax.adamw,
    "optax.contrib.muon": optax.contrib.muon,
    "soap": adaprox.soap,
}
validate = functools.partial(jax.jit(task.loss), text=task.validation[:400])


class Training:
    """Runs of one optimiser, which share a compiled stretch of steps."""

    def __init__(self, build: Callable[[Any], Any], steps: int, batch: int) -> None:
        shape = optax.warmup_cosine_decay_schedule(0, 1, min(WARMUP, steps // 2), steps)
        self.optimizer = lambda rate: build(lambda count: rate * shape(count))
        rng, passes = np.random.default_rng(0), -(-steps * batch // len(task.train))
        rows = np.concatenate([rng.permutation(task.train) for _ in range(passes)])
        self.stretches = rows[: steps * batch].reshape(-1, STRETCH, batch, rows.shape[1])
        self.advance = jax.jit(self._advance)

    def _advance(self, carry: Any, batches: jax.Array, rate: Any) -> Any:
        def step(carry: Any, batch: jax.Array) -> tuple[Any, None]:
            gradients = jax.grad(task.loss)(carry[0], batch)
            return optax_step(self.optimizer(rate))(carry, gradients), None

        return jax.lax.scan(step, carry, batches)[0]

    def run(self, rate: float) -> Iterator[Any]:
        """The weights after each stretch."""
        start = task.init(jax.random.key(0))
        carry = start, self.optimizer(rate).init(start)
        for batches in self.stretches:
            carry = self.advance(carry, batches, rate)
            yield jax.block_until_ready(carry[0])

    def soonest(self, goal: float, rates: tuple[float, ...]) -> tuple[float, float | None]:
        """The fewest stretches that reach the goal, and their rate. A slower run is cut short."""
        best: tuple[float, float | None] = np.inf, None
        for rate in rates:
            for done, params in enumerate(self.run(rate), 1):
                if done >= best[0]:
                    break
                if validate(params) <= goal:
                    best = done, rate
                    break
        return best


def measure(options: Namespace) -> None:
    steps, batch, rates = (2 * STRETCH, 4, RATES[:1]) if options.quick else (500, 128, RATES)
    names = list(OPTIMIZERS)[:: 2 if options.quick else 1]
    adamw, *others = trainings = [Training(OPTIMIZERS[name], steps, batch) for name in names]
    goal, done, rate = min(
        (float(validate(params)), done, rate)
        for rate in rates
        for done, params in enumerate(adamw.run(rate), 1)
    )
    soonest = [(done, rate), *(each.soonest(goal, rates) for each in others)]
    runs = [
        itertools.chain.from_iterable(map(each.run, itertools.repeat(own or rate)))
        for each, (_, own) in zip(trainings, soonest, strict=True)
    ]
    times = race(*(run.__next__ for run in runs), rounds=1 if options.quick else 15)
    rows: list[list[Any]] = [
        [name, rate, took / STRETCH * 1e3, done * STRETCH, done * took]
        for name, (done, rate), took in zip(names, soonest, times, strict=True)
    ]
    soonest_peer = min(row[-1] for row in rows[:-1])
    show(
        f"To AdamW's best validation loss in {steps:,} steps of {batch} texts, {goal:.3f}",
        ["optimiser", "rate", "step, ms", "steps", "seconds", "over the best peer"],
        [[*row, at_most(1, row[-1] / soonest_peer)] for row in rows],
    )
