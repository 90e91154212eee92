"""Compress a trained model with no training, beside SparseGPT, GPTQ, magnitude and rounding."""

import argparse
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import adaprox
from adaprox.compression.one_shot.calibration import Calibration
from adaprox.core.masks import by_name
from adaprox.tracing.traced_model import Variables
from experiments.one_shot import peers, problems
from experiments.one_shot.problems import Problem

PROBLEMS = {
    "distilgpt2": problems.distilgpt2,
    "minilm": problems.tuned_minilm,
    "resnet": problems.resnet,
}
METHODS = "plain", "peer", "quick", "unmended", "compress"


class Goal(NamedTuple):
    constraint: Callable[..., adaprox.Constraint]  # from a layout and a mask
    peer: Callable[[jax.Array, jax.Array], jax.Array] | None  # from a matrix and its Gram matrix
    plain: Callable[[jax.Array], jax.Array] | None = None  # by default, the set's Euclidean step


def zeros(share: float) -> Goal:
    peer = functools.partial(peers.sparse_gpt, share=share)
    return Goal(functools.partial(adaprox.top_k, share), peer)


def bits(count: int) -> Goal:
    return Goal(
        functools.partial(adaprox.quantized, count, symmetric=False),
        functools.partial(peers.gptq, bits=count),
        lambda w: peers.rounding_for(w, count)(w),
    )


GOALS = {
    "2:4": Goal(functools.partial(adaprox.n_of_m, 2, 4), peers.sparse_gpt_2_of_4),
    "70%": zeros(0.3),
    "50%": zeros(0.5),
    "4-bit": bits(4),
    "3-bit": bits(3),
    "units": Goal(functools.partial(adaprox.top_units, 0.5), None),
}


def kernel_by_kernel(
    problem: Problem, layout: adaprox.Layout, step: Callable[..., jax.Array], with_gram: bool
) -> Any:
    """The peers get their Gram matrices as `compress` does, from the model as changed so far."""
    chosen = adaprox.top_k(1, layout=layout, mask=problem.mask).select(
        problem.params, problem.params
    )
    kernels = {name: layout.leaves[name] for name in by_name(chosen)}
    calibration = Calibration(problem.loss, Variables.of(problem.params), problem.batches, kernels)
    if with_gram:
        for matrix, [w], sums in calibration.visits(mend=False):
            calibration.replace(matrix, step(w, sums.gram[0])[None])
    else:
        for matrix in calibration.matrices:
            calibration.replace(matrix, step(calibration.weights(matrix))[None])
    return calibration.variables().params


def compressed(problem: Problem, layout: adaprox.Layout, goal: Goal, method: str) -> Any:
    constraint = goal.constraint(layout=layout, mask=problem.mask)
    if method == "peer" and goal.peer:
        return kernel_by_kernel(problem, layout, goal.peer, with_gram=True)
    if method == "plain" and goal.plain:
        return kernel_by_kernel(problem, layout, goal.plain, with_gram=False)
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
    print(f"dense: {score(problem.params)}", flush=True)
    for name in goals:
        for method in (each for each in methods if each != "peer" or GOALS[name].peer):
            began = time.perf_counter()
            params = jax.block_until_ready(compressed(problem, layout, GOALS[name], method))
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
