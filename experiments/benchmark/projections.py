"""Weighted projections, beside Optax's unweighted ones."""

import functools
from argparse import Namespace

import jax
import optax

import adaprox
from experiments.benchmark.timing import at_least, race, show


def measure(options: Namespace) -> None:
    size = 2**10 if options.quick else 2**20
    point, logs = jax.random.normal(jax.random.key(0), (2, size))
    metric, rows = jax.numpy.exp(logs), []
    l1_ball, simplex = optax.projections.projection_l1_ball, optax.projections.projection_simplex
    for name, constraint, unweighted in [
        ("ℓ1 ball of radius 1", adaprox.l1_ball(1), l1_ball),
        ("ℓ1 ball of radius d/10", adaprox.l1_ball(size / 10), lambda x: l1_ball(x, size / 10)),
        ("simplex", adaprox.simplex(), simplex),
    ]:
        weighted = functools.partial(adaprox.prox, constraint=constraint)
        ours, theirs = race(
            functools.partial(jax.jit(weighted), point, metric),
            functools.partial(jax.jit(unweighted), point),
        )
        rows.append((name, ours * 1e3, theirs * 1e3, at_least(20, theirs / ours)))
    show(f"Projecting {size:,} coordinates", ["set", "adaprox, ms", "Optax, ms", "speed-up"], rows)
