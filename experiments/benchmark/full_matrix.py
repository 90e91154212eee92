"""Full-matrix steps beside a bare `eigh`, and the sketch as the weights grow."""

import functools
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import adaprox
from experiments.benchmark import timing
from experiments.benchmark.timing import at_least, at_most, race, show

PERIOD, RANK = 20, 32


def steps(size: int, **options: Any) -> Callable[[], Any]:
    """Each call takes `PERIOD` more steps, on new random gradients."""
    optimizer = adaprox.full_matrix_adagrad(0.1, **options)
    weights = jnp.zeros(size)
    state = optimizer.init(weights)
    if "sketch_rank" not in options:  # a sum of low rank would flatter eigh
        blocks = state[0].blocks
        full_rank = blocks._replace(outer_products=_gram(size)[None], unit=blocks.unit + 1)
        state = state[0]._replace(blocks=full_rank), *state[1:]

    def step(carry: Any) -> Any:
        key, gradients = jax.random.split(carry[1])
        return timing.optax_step(optimizer)(carry[0], jax.random.normal(gradients, (size,))), key

    return _for_a_period(timing.repeated(step, ((weights, state), jax.random.key(0))))


def _for_a_period(work: Callable[[], Any]) -> Callable[[], Any]:
    return lambda: [work() for _ in range(PERIOD)][-1]


def _gram(size: int) -> jax.Array:
    gradients = jax.random.normal(jax.random.key(1), (2 * size, size))
    return gradients.T @ gradients


def measure(options: Namespace) -> None:
    rows = []
    for size in (8,) if options.quick else (256, 1024):
        eigh = _for_a_period(functools.partial(jax.jit(jnp.linalg.eigh), _gram(size)))
        times = race(eigh, steps(size), steps(size, refresh_every=PERIOD), rounds=3)
        bare, full, refreshed = (took / PERIOD * 1e3 for took in times)
        ratios = at_most(1.3, full / bare), at_least(5, full / refreshed)
        rows.append((f"{size:,}", bare, full, refreshed, *ratios))
    headings = "d", "eigh", "step", f"refresh every {PERIOD}", "step over eigh", "saving"
    show("Full-matrix AdaGrad, in ms a step", headings, rows)

    sketches = []
    for size in (100,) if options.quick else (125_000, 250_000, 500_000, 1_000_000):
        took = race(steps(size, sketch_rank=RANK), rounds=3)[0] / PERIOD
        work = f"{__name__}.steps({size}, sketch_rank={RANK})"
        peak = timing.in_new_process(f"import {__name__}; {work}()[1].block_until_ready()").peak_gb
        sketches.append((f"{size:,}", took * 1e3, took / size * 1e9, at_most(2, peak)))
    show(f"A sketch of rank {RANK}", ["d", "ms a step", "ns a weight", "peak, GB"], sketches)
