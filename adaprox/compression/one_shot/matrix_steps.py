"""The nearest matrix in each kind of set, found with that set's own diagonal step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import divide
from adaprox.geometry.solve_groups import solve_leaf
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.rounding import rounded
from adaprox.solvers.full_metric.sparse import Step, on_rows, refitted, support_by_admm
from adaprox.solvers.quantization import Grid, Quantizer
from adaprox.solvers.top_k import best_groups, keep_groups, keep_in_runs, keep_weights

LEAST_RHO, GREATEST_RHO = 0.1, 0.7
SMALL = (
    2**31
)  # multiplications. A matrix gets as many levels as take about this many, if that is more


class Effort(NamedTuple):
    levels: int  # of `ρ`
    repeats: int  # of ADMM's round, at each level
    refits: int  # rounds of conjugate gradients
    sweeps: int  # of coordinate descent

    def for_matrix(self, inputs: int, outputs: int) -> "Effort":
        """A small matrix gets more, as that costs next to nothing."""
        factor = int(np.clip(SMALL // (64 * inputs**2 * outputs), 1, 8))
        return Effort(
            factor * self.levels, self.repeats, factor * self.refits, factor * self.sweeps
        )

    @property
    def rhos(self) -> np.ndarray:
        return np.geomspace(LEAST_RHO, GREATEST_RHO, self.levels)


def _better(problem: LayerProblem, ours: jax.Array, plain: jax.Array) -> jax.Array:
    return jnp.where(problem.costs(ours).sum() <= problem.costs(plain).sum(), ours, plain)


def _sparse(problem: LayerProblem, step: Step, effort: Effort) -> jax.Array:
    found = support_by_admm(problem, step, effort.rhos, effort.repeats)
    found = refitted(problem, found, found != 0, effort.refits)
    return _better(problem, found, step(problem.target, jnp.ones_like(found)))


@functools.partial(jax.jit, static_argnames="effort")
def with_weights(problem: LayerProblem, effort: Effort, count: Any) -> jax.Array:
    def step(v: jax.Array, h: jax.Array) -> jax.Array:
        return solve_leaf(keep_weights, (v, h), count, None, numbered=True)

    return _sparse(problem, step, effort)


@functools.partial(jax.jit, static_argnames=("effort", "run"))
def with_runs(problem: LayerProblem, effort: Effort, count: Any, run: int) -> jax.Array:
    return _sparse(problem, lambda v, h: keep_in_runs((v, h), count, run, axis=1), effort)


@jax.jit
def with_columns(problem: LayerProblem, count: Any) -> jax.Array:
    """Columns do not bear on each other, so this is exact."""
    v = problem.target
    h = divide(problem.costs(jnp.zeros_like(v)), jnp.sum(v * v, 1, keepdims=True))
    return keep_groups((v, jnp.broadcast_to(h, v.shape)), count, axis=1, layer=None)


class OpenUnits(NamedTuple):
    """A layer's units, of which the matrix that first reads them is to choose some."""

    members: Any  # (units, inputs): which inputs each one has
    count: Any

    def kept(self, v: jax.Array, h: jax.Array) -> jax.Array:
        score, size = (jnp.sum(self.members * x.sum((0, 2)), 1) for x in (h * v * v, v * v))
        return best_groups(score, size, self.count, None)


@functools.partial(jax.jit, static_argnames="effort")
def with_units(
    problem: LayerProblem, effort: Effort, is_read: Any, undecided: list[OpenUnits]
) -> tuple[jax.Array, list[jax.Array]]:
    """Only the inputs `is_read` may be used. It also gives the units that it has chosen."""

    def rows(v: jax.Array, h: jax.Array) -> jax.Array:
        dropped = (jnp.any(each.members & ~each.kept(v, h)[:, None], 0) for each in undecided)
        return is_read & ~functools.reduce(jnp.logical_or, dropped, jnp.zeros_like(is_read))

    found = problem.target
    if undecided:
        found = support_by_admm(
            problem, lambda v, h: rows(v, h)[:, None] * v, 3 * effort.rhos, effort.repeats
        )
    ones = jnp.ones_like(found)
    ours, plain = (on_rows(problem, rows(v, ones)) for v in (found, problem.target))
    found = _better(problem, ours, plain)
    return found, [each.kept(found, ones) for each in undecided]


@functools.partial(jax.jit, static_argnames=("effort", "quantizer", "members", "is_sparse"))
def on_grid(
    problem: LayerProblem, effort: Effort, quantizer: Quantizer, members: int, is_sparse: bool
) -> jax.Array:
    """A group is `members` inputs of one output. If it `is_sparse`, the target's zeros stay."""
    v = problem.target
    is_free = (v != 0) | (not is_sparse)

    def grids_in(h: jax.Array) -> Grid:
        groups = -1, members, v.shape[2]
        grid = quantizer.grid(v.reshape(groups), (h * is_free).reshape(groups))
        shape = v.reshape(groups).shape
        return Grid(*(jnp.broadcast_to(x, shape).astype(v.dtype).reshape(v.shape) for x in grid))

    def nearest(x: jax.Array, own: tuple[Grid, jax.Array]) -> jax.Array:
        return jnp.where(own[1], quantizer.nearest(x, own[0]), 0)

    found = rounded(problem, nearest, (grids_in(problem.diagonal), is_free), effort.sweeps)
    plain = nearest(v, (grids_in(jnp.ones_like(v)), is_free))
    return jnp.where(problem.costs(found) <= problem.costs(plain), found, plain)
