"""The peak memory of `compress` at several depths. Linux only, as it reads /proc."""

import argparse
from collections.abc import Sequence

import numpy as np

import adaprox
from experiments import gpt2
from experiments.benchmark.timing import in_new_process


def compress(layers: int, width: int) -> None:
    """A shared budget with mending needs the most: a gradient, and two models' activations."""
    batches = list(np.random.default_rng(0).integers(1000, size=(2, 4, 256)))
    params, budget = gpt2.drawn(layers, width, words=1000), adaprox.top_k(0.5)
    adaprox.compress(gpt2.loss, params, batches, budget, quick=True, mend=True, progress=False)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", type=int, nargs="+", default=[2, 12])
    parser.add_argument("--width", type=int, default=768)
    options = parser.parse_args(arguments)
    for layers in options.layers:
        call = f"compress({layers}, {options.width})"
        peak = in_new_process(f"from experiments.one_shot.memory import compress; {call}").peak_gb
        kernels = 4 * 12 * options.width**2 * layers / 1e9
        print(f"{layers} layers: kernels {kernels:.2f} GB, peak {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    main()
