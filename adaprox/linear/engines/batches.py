"""Fixed shapes for a compiled scan, from chunks of any length."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adaprox.linear.engines.feed import Chunk


def in_batches(rows: np.ndarray, steps: int, batch: int) -> tuple[np.ndarray, np.ndarray]:
    """`rows`, padded with zeros to (steps, batch, ...), and how many of each batch are real."""
    padded = np.zeros((steps * batch, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    counts = np.clip(len(rows) - batch * np.arange(steps), 0, batch).astype(np.int32)
    return padded.reshape(steps, batch, *rows.shape[1:]), counts


def labels_in_batches(chunk: Chunk, span: slice, steps: int, batch: int) -> tuple[Any, ...]:
    """The targets, counts and weights of a span of the chunk."""
    weights = None if chunk.weights is None else in_batches(chunk.weights[span], steps, batch)[0]
    return *in_batches(chunk.targets[span], steps, batch), weights


def run_if(
    flag: jax.Array, step: Callable[[Any], tuple[Any, jax.Array]], state: Any, scores: jax.Array
) -> tuple[Any, jax.Array]:
    """`step(state)` if `flag`, else `state` and `scores` as they are.

    A loop of at most one turn updates the state in place, where `lax.cond` would copy it. A GPU
    would send each turn's condition to the host, so off the CPU the step always runs.
    """
    if jax.default_backend() != "cpu":
        return optax.tree.where(flag, step(state), (state, scores))
    turns = flag.astype(jnp.int32)
    return jax.lax.fori_loop(0, turns, lambda _, carry: step(carry[0]), (state, scores))
