"""What a shrunk model saves, beside the whole one."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from experiments.benchmark.timing import race

Model = tuple[Callable[..., Any], Any]  # `apply` and its parameters


def megabytes(tree: Any) -> float:
    return sum(x.nbytes for x in jax.tree.leaves(tree)) / 1e6


def latencies(models: list[Model], *inputs: Any, rounds: int = 31) -> list[float]:
    """Of each one's compiled forward pass, in seconds."""
    inputs = jax.device_put(inputs)
    works = (functools.partial(jax.jit(apply), params, *inputs) for apply, params in models)
    return race(*works, rounds=rounds)


def savings(whole: Model, small: Model, *inputs: Any) -> str:
    before, after = latencies([whole, small], *inputs)
    return (
        f"{megabytes(whole[1]):.2f} to {megabytes(small[1]):.2f} MB, "
        f"{before * 1e3:.1f} to {after * 1e3:.1f} ms ({before / after:.2f} times as fast)"
    )
