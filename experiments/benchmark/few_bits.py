"""A step of `adam` in a format, beside `optax.adam`, on a transformer's matrices."""

from argparse import Namespace
from typing import Any

import numpy as np
import optax

import adaprox
from adaprox.geometry.proximal_step import REFIT_EVERY
from experiments.benchmark.compiled_step import Compiled, compiled
from experiments.benchmark.networks import RATE
from experiments.benchmark.timing import at_most, race, show
from experiments.benchmark.trees import transformer

SETS: dict[str, dict[str, Any]] = {
    "q4_0": {"format": "q4_0"},
    "iq4_nl": {"format": "iq4_nl"},
    "q4_k": {"format": "q4_k"},
    "4 bits": {"bits": 4},
}


def measure(options: Namespace) -> None:
    rng, rows = np.random.default_rng(0), []

    def matrices(scale: float, *size: int) -> list[Any]:
        layers = transformer(rng, scale, *size)["layers"]
        return [x["kernel"] for layer in layers for x in layer.values() if "kernel" in x]

    def round_of(step: Compiled) -> Any:
        """So many steps hold one that refits the scales."""
        return lambda: [step.work() for _ in range(REFIT_EVERY)][-1]

    for size in [(1, 32)] if options.quick else [(12, 256), (2, 1024)]:
        params, batches = matrices(0.05, *size), [matrices(0.01, *size) for _ in "ab"]
        for name, arguments in list(SETS.items())[: 1 if options.quick else None]:
            ours = adaprox.adam(RATE, constraint=adaprox.quantized(**arguments))
            both = [compiled(each, params, batches) for each in (optax.adam(RATE), ours)]
            round_of(both[1])()  # the first steps all refit
            theirs, own = race(*map(round_of, both), rounds=3)
            ratios = at_most(4, own / theirs), at_most(5, both[1].seconds / both[0].seconds)
            rows.append((f"{size[1]:,}", name, own / REFIT_EVERY * 1e3, *ratios))
    show("quantized, over optax.adam", ["width", "format", "step, ms", "step", "compiling"], rows)
