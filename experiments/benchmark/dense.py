"""A dense step, beside `optax.adagrad`."""

from argparse import Namespace

import jax
import optax

import adaprox
from experiments.benchmark.timing import at_most, optax_step, race, repeated, show


def measure(options: Namespace) -> None:
    size = 2**10 if options.quick else 2**24
    weights, gradients = jax.random.normal(jax.random.key(0), (2, size))
    optimizers = [
        optax.adagrad(0.1),
        adaprox.adagrad(0.1),
        adaprox.adagrad(0.1, penalty=adaprox.l1(1e-4), constraint=adaprox.box(-1, 1)),
    ]
    works = (repeated(optax_step(o), (weights, o.init(weights)), gradients) for o in optimizers)
    theirs, plain, full = race(*works, rounds=101)
    show(
        f"One step on {size:,} weights",
        ["optimiser", "ms", "time over Optax's"],
        [
            ("optax.adagrad", theirs * 1e3, ""),
            ("adaprox.adagrad", plain * 1e3, at_most(1.05, plain / theirs)),
            ("with ℓ1 and a box", full * 1e3, at_most(1.35, full / theirs)),
        ],
    )
