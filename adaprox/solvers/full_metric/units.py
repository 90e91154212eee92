"""Which units the matrices that read them can best do without.

Units go a few at a time, by what each costs once the others have made up for it. That is the
saliency of Optimal Brain Surgeon (Hassibi and Stork, 1993), for all of a unit's inputs together as
in Kurtic and others, ZipLM: Inference-Aware Structured Pruning of Language Models, 2023.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.linear_algebra import cholesky, matmul, solve
from adaprox.solvers.top_k import best_blocks


class Reader(NamedTuple):
    problem: LayerProblem
    inputs: Any  # (units, inputs of one unit)
    is_read: Any  # whether each input is left by the units of other classes

    def rows_of(self, kept: Any) -> jax.Array:
        return self.is_read & jnp.ones_like(self.is_read).at[self.inputs].set(kept[:, None])

    def saliencies(self, kept: jax.Array) -> jax.Array:
        problem, is_read = self.problem, self.rows_of(kept)
        identity = jnp.eye(len(is_read), dtype=problem.gram.dtype)
        inverse = solve(
            _factor_on(problem, is_read), jnp.broadcast_to(identity, problem.gram.shape)
        )
        w = (is_read[:, None] * matmul(inverse, _pull_on(problem, is_read)))[:, self.inputs]
        own = inverse[:, self.inputs[:, :, None], self.inputs[:, None]]
        return jnp.sum(problem.importance[:, None] * w * matmul(jnp.linalg.inv(own), w), (0, 2, 3))


@functools.partial(jax.jit, static_argnames=("block", "rounds"))
def kept_units(readers: list[Reader], count: Any, block: int, rounds: int) -> jax.Array:
    """Whether each unit stays. They go in whole runs of `block`."""
    total = len(readers[0].inputs)

    def advance(kept: jax.Array, slack: jax.Array) -> Any:
        score = kept * sum(reader.saliencies(kept) for reader in readers)
        surplus = ((total - count) * slack).astype(int)
        return best_blocks(score, kept.astype(score.dtype), count + surplus, block), None

    return jax.lax.scan(advance, jnp.ones(total, bool), jnp.arange(rounds)[::-1] / rounds)[0]


@jax.jit
def on_rows(problem: LayerProblem, is_read: jax.Array) -> jax.Array:
    """The exact answer, if all columns may use the same inputs."""
    found = solve(_factor_on(problem, is_read), _pull_on(problem, is_read))
    return jnp.where(is_read[:, None], found, 0)


def _pull_on(problem: LayerProblem, is_read: jax.Array) -> jax.Array:
    return is_read[:, None] * matmul(problem.gram, problem.target)


def _factor_on(problem: LayerProblem, is_read: jax.Array) -> jax.Array:
    identity = jnp.eye(len(is_read), dtype=problem.gram.dtype)
    return cholesky(jnp.where(is_read[:, None] & is_read, problem.gram, identity))
