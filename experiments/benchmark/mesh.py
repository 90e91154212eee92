"""A step on a transformer's tree whose matrices are split by rows over all the devices."""

from argparse import Namespace

import jax
import numpy as np
import optax
from jax.sharding import AxisType, PartitionSpec

import adaprox
from experiments.benchmark.compiled_step import compiled
from experiments.benchmark.networks import RATE, geometries
from experiments.benchmark.timing import race, show
from experiments.benchmark.trees import transformer

TERMS = (
    "l1",
    "n_of_m",
    "top_groups",
    "group_l2",
    "l2_ball, each unit",
    "top_k",
    "l2_ball",
    "l1_ball",
)


def measure(options: Namespace) -> None:
    rng, size = np.random.default_rng(0), (1, 48) if options.quick else (12, 192)
    trees = [transformer(rng, scale, *size) for scale in (0.05, 0.01, 0.01, 0.01)]
    terms = geometries(trees[0])
    optimizers = {name: adaprox.adam(RATE, **terms[name].terms) for name in TERMS}
    optimizers["soap"] = adaprox.soap(RATE)
    rows = []
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("rows",), (AxisType.Auto,))):
        specs = jax.tree.map(lambda x: PartitionSpec(*["rows"] * (x.ndim - 1)), trees)
        params, *batches = jax.device_put(trees, specs)
        theirs = compiled(optax.adam(RATE), params, batches)
        for name, optimizer in list(optimizers.items())[: 1 if options.quick else None]:
            ours = compiled(optimizer, params, batches)
            their_step, our_step = race(theirs.work, ours.work, rounds=7)
            ratios = our_step / their_step, ours.seconds / theirs.seconds
            counts = ours.count("all-gather"), ours.count("all-reduce")
            rows.append((name, their_step * 1e3, *ratios, *counts))
    show(
        f"Over optax.adam on a mesh of {jax.device_count()}",
        ["adam with, or soap", "optax.adam, ms", "step", "compiling", "all-gathers", "all-reduces"],
        rows,
    )
