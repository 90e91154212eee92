"""Remove half the units of a fine-tuned MiniLM and ResNet-18, with `compress` and Torch-Pruning.

Both see the same 32 batches, and leave the same shapes. Each small model is scored at once, and
after the same tuning, at the better of two learning rates on validation data.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import jax

from experiments.units.on_minilm import OnMiniLM
from experiments.units.on_resnet import OnResNet

TASKS = {"minilm": OnMiniLM, "resnet18": OnResNet}


def compare(task: Any) -> Any:
    """It gives our small model, as tuned."""
    print(f"dense: test accuracy {task.accuracy(task.dense, task.test):.2%}", flush=True)
    best = []
    for name, small in task.halves():
        tuned = {rate: task.tuned(small, rate) for rate in task.rates}
        scores = {rate: task.accuracy(params, task.validation) for rate, params in tuned.items()}
        best.append(tuned[rate := max(scores, key=scores.__getitem__)])
        before, after = (task.accuracy(each, task.test) for each in (small, best[-1]))
        size = sum(x.size for x in jax.tree.leaves(small))
        print(
            f"{name}: {size:,} weights, {before:.2%} at once, {after:.2%} tuned at {rate:g}",
            flush=True,
        )
    return best[0]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=list(TASKS))
    parser.add_argument("--depth", type=int, default=6, help="use only the first layers or stages")
    parser.add_argument("--steps", type=int, default=150, help="of each tuning")
    parser.add_argument("--scored", type=int, help="score on only this many examples")
    options = parser.parse_args(arguments)
    small = compare(task := TASKS[options.model](options.depth, options.steps, options.scored))
    if isinstance(task, OnMiniLM):
        task.print_exports(small)


if __name__ == "__main__":
    main()
