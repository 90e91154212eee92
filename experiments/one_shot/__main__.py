"""Compress a trained model with no training, beside llm-compressor, magnitude and rounding."""

import argparse
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import adaprox
from experiments import gpt2
from experiments.one_shot import problems
from experiments.one_shot.problems import Problem

PROBLEMS = {
    "distilgpt2": problems.distilgpt2,
    "minilm": problems.tuned_minilm,
    "resnet": problems.resnet,
}
METHODS = "plain", "peer", "quick", "unmended", "compress"


GOALS: dict[str, Callable[..., adaprox.Constraint]] = {  # from a layout and a mask
    "2:4": functools.partial(adaprox.n_of_m, 2, 4),
    "70%": functools.partial(adaprox.top_k, 0.3),
    "50%": functools.partial(adaprox.top_k, 0.5),
    "4-bit": functools.partial(adaprox.quantized, 4, symmetric=False),
    "3-bit": functools.partial(adaprox.quantized, 3, symmetric=False),
    "units": functools.partial(adaprox.top_units, 0.5),
}


def compressed(problem: Problem, layout: adaprox.Layout, goal: str, method: str) -> Any:
    constraint = GOALS[goal](layout=layout, mask=problem.mask)
    if method == "peer":
        from experiments.one_shot import llm_compressor

        return llm_compressor.compressed(problem.params, problem.batches, goal)
    if method == "plain":
        return jax.jit(lambda x: adaprox.prox(x, 1.0, constraint=constraint))(problem.params)
    given = problem.loss, problem.params, problem.batches, constraint
    return adaprox.compress(
        *given, quick=method == "quick", mend=method == "compress", progress=False
    )


def scorer(problem: Problem) -> Callable[[Any], str]:
    """The divergence is that of a model's predictions from the dense one's."""
    predict = jax.jit(lambda params, x: jax.nn.log_softmax(problem.logits(params, x)))
    dense = [predict(problem.params, x) for x, _ in problem.scored]

    @jax.jit
    def sums(found: jax.Array, dense: jax.Array, labels: jax.Array) -> jax.Array:
        loss = -jnp.take_along_axis(found, labels[..., None].astype(int), -1).sum()
        divergence, right = (
            (jnp.exp(dense) * (dense - found)).sum(),
            (found.argmax(-1) == labels).sum(),
        )
        return jnp.array([loss, divergence, right])

    def score(params: Any) -> str:
        pairs = zip(problem.scored, dense, strict=True)
        totals = np.sum([sums(predict(params, x), p, labels) for (x, labels), p in pairs], 0)
        loss, divergence, right = totals / sum(labels.size for _, labels in problem.scored)
        return f"perplexity {np.exp(loss):.2f}, accuracy {right:.2%}, divergence {divergence:.4f}"

    return score


def compare(problem: Problem, goals: Sequence[str], methods: Sequence[str]) -> None:
    layout, score = (
        adaprox.layout(problem.loss, problem.params, problem.batches[0]),
        scorer(problem),
    )
    has_peer = problem.logits is gpt2.logits
    print(f"dense: {score(problem.params)}", flush=True)
    for name in goals:
        for method in (
            each for each in methods if each != "peer" or (has_peer and name != "units")
        ):
            began = time.perf_counter()
            params = jax.block_until_ready(compressed(problem, layout, name, method))
            seconds = time.perf_counter() - began
            print(f"{name} {method}: {score(params)}, {seconds:.0f} s", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.one_shot", description=__doc__)
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("--sets", nargs="+", choices=GOALS, default=list(GOALS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--tuning", action="store_true", help="score on data other than the test's")
    options = parser.parse_args(arguments)
    compare(PROBLEMS[options.problem](options.tuning), options.sets, options.methods)


if __name__ == "__main__":
    main()
