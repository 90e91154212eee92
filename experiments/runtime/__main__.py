"""Export MiniLM, DistilBERT and ResNet-18, and measure them in ONNX Runtime.

`speed` times each at half its units and in int8, beside the dense model. `error` quantises the
whole model, and compares it with what ONNX Runtime's quantisers give, on inputs of another kind.
"""

import argparse
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

import adaprox
from experiments.runtime import peers
from experiments.runtime.problems import PROBLEMS, Problem, Sizes
from experiments.runtime.sessions import outputs, print_speeds

GROUP_SIZE = 32


def compressed(problem: Problem, constraint: Any, **options: Any) -> Any:
    return adaprox.compress(
        problem.loss, problem.params, problem.batches, constraint, progress=False, **options
    )


def exported(problem: Problem, params: Any, **options: Any) -> Any:
    x = np.concatenate(problem.batches[:2])
    shapes = "batch, length" if x.ndim == 2 else None
    return adaprox.to_onnx(problem.apply, params, x, shapes=shapes, **options)


def speed(whole: Problem, has_convolutions: bool, rounds: int) -> None:
    """Which units and codes are chosen does not bear on the time, so little is spent on that."""
    x = whole.batches[0]
    half = adaprox.top_units(0.5, adaprox.layout(whole.apply, whole.params, x))
    apply, params = adaprox.shrink(whole.apply, adaprox.prox(whole.params, 1.0, constraint=half), x)
    small = whole._replace(apply=apply, params=params)
    int8 = adaprox.quantized(
        format="int8",
        layout=adaprox.layout(apply, params, x),
        mask=None if has_convolutions else "kernel|embedding",
    )
    codes = compressed(small._replace(batches=[x]), int8, encode=True, quick=True)
    files = {
        "dense": exported(whole, whole.params),
        "half": exported(small, params),
        "half, int8": exported(small, codes),
    }
    if not has_convolutions:
        files["half, int8, by rows"] = exported(small, codes, activations="rows")
    print_speeds(files, whole.other, rounds)


def error(problem: Problem, has_convolutions: bool) -> None:
    dense = exported(problem, problem.params)
    wanted = outputs(dense, problem.other)

    def report(name: str, file: Any) -> None:
        gap = np.linalg.norm(outputs(file, problem.other) - wanted) / np.linalg.norm(wanted)
        print(f"  {name}: {file.ByteSize() / 1e6:.2f} MB, relative error {gap:.4f}", flush=True)

    in_groups = [(4, GROUP_SIZE), (8, GROUP_SIZE), (8, None)]
    for bits, size in [(4, None), (8, None)] if has_convolutions else in_groups:
        print(f"int{bits}, a scale for each {f'{size} weights' if size else 'output'}")
        codes = compressed(
            problem, adaprox.quantized(format=f"int{bits}", group_size=size), encode=True
        )
        report("adaprox", exported(problem, codes))
        if not (size or has_convolutions):
            report("adaprox, by rows", exported(problem, codes, activations="rows"))
        for name, file in peers.quantized(dense, bits, size, problem.batches):
            report(name, file)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["speed", "error"])
    parser.add_argument("--models", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--depth", type=int, default=6, help="use only the first layers or stages")
    parser.add_argument("--batches", type=int, default=8, help="of 16, to calibrate and to score")
    parser.add_argument("--tokens", type=int, default=64)
    parser.add_argument("--pixels", type=int, default=224)
    parser.add_argument("--rounds", type=int, default=11, help="of timing")
    options = parser.parse_args(arguments)
    sizes = Sizes(options.depth, options.batches, options.tokens, options.pixels)
    for name in options.models:
        print(name)
        problem, has_convolutions = (
            PROBLEMS[name](sizes),
            name == "resnet18",
        )
        if options.measure == "speed":
            speed(problem, has_convolutions, options.rounds)
        else:
            error(problem, has_convolutions)


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # the quantisers tell of each node
    main()
