"""`proximal` beside `adaprox.adam` on a transformer."""

from argparse import Namespace
from typing import Any

import numpy as np
import optax

import adaprox
from experiments.benchmark.compiled_step import compiled
from experiments.benchmark.networks import RATE, geometries
from experiments.benchmark.timing import at_most, race, show
from experiments.benchmark.trees import transformer

WRAPPED = "l1", "box", "n_of_m", "top_groups", "top_k", "l2_ball, each unit"


def measure(options: Namespace) -> None:
    rng, size = np.random.default_rng(0), (1, 12) if options.quick else (12, 192)
    params, batches = transformer(rng, 0.05, *size), [transformer(rng, 0.01, *size) for _ in "abc"]
    first = slice(1 if options.quick else None)

    def ours(**terms: Any) -> tuple[optax.GradientTransformation, ...]:
        wrapped = adaprox.proximal(optax.adam(RATE), learning_rate=RATE, metric="adam", **terms)
        return adaprox.adam(RATE, **terms), wrapped

    rows: list[tuple[Any, ...]] = []
    for name in WRAPPED[first]:
        works = (compiled(x, params, batches).work for x in ours(**geometries(params)[name].terms))
        own, wrapped = race(*works, rounds=21)
        rows.append((name, own * 1e3, wrapped * 1e3, at_most(1.3, wrapped / own)))
    show("proximal(optax.adam)", ["geometry", "adaprox.adam, ms", "proximal, ms", "ratio"], rows)
