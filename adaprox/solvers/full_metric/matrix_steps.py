"""The nearest matrix in each kind of set, found with that set's own diagonal step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import PyTree, divide
from adaprox.core.sharding import split_along
from adaprox.formats.format import Format, Scales
from adaprox.solvers.full_metric.gptq import InGroups, gptq, refined
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.sparse import Step, refitted, support_by_admm
from adaprox.solvers.full_metric.two_sided import in_turns
from adaprox.solvers.top_k import keep_groups, keep_in_runs, keep_largest, merit_of

SMALL = 2**22  # multiplications in a round. Up to here, a longer search costs next to nothing
RESTARTS = 24
WEIGHTS_AT_ONCE = 2**21
SCALE_FACTORS = 1, 0.7, 0.85, 1.15, 1.3, 1.5, 1.75, 2


class Effort(NamedTuple):
    rhos: tuple[float, ...]  # of ADMM, for a Gram matrix with a unit diagonal
    repeats: int  # of its round, at each of them
    refits: int  # rounds of conjugate gradients
    sweeps: int  # of coordinate descent, each followed by a refit of the scales
    eliminations: int  # rounds in which units are dropped
    restarts: bool = False  # from random points at other `ρ`, or from other scales

    def for_matrix(self, inputs: int, outputs: int) -> "Effort":
        is_small = inputs**2 * outputs <= SMALL and self is not QUICK
        return LONG if is_small else self


QUICK = Effort((0.5,), repeats=4, refits=1, sweeps=0, eliminations=2)
FULL = Effort(tuple(np.geomspace(0.15, 0.8, 4)), repeats=4, refits=2, sweeps=2, eliminations=8)
LONG = Effort(
    tuple(np.geomspace(0.1, 1, 12)), repeats=4, refits=16, sweeps=4, eliminations=24, restarts=True
)


def _best(problem: LayerProblem, candidates: PyTree, by_column: bool = False) -> PyTree:
    """They lie along the first axis. In a tree, the weights come first."""
    costs = jax.lax.map(problem.costs, jax.tree.leaves(candidates)[0])
    best = jnp.argmin(costs if by_column else costs.sum((1, 2, 3), keepdims=True), 0, keepdims=True)
    return jax.tree.map(lambda x: jnp.take_along_axis(x, best, 0)[0], candidates)


def _sparse(problem: LayerProblem, step: Step, effort: Effort, by_column: bool) -> jax.Array:
    def searched(restart: jax.Array) -> jax.Array:
        start, rhos = problem.target, jnp.array(effort.rhos)
        if effort.restarts:
            noise = jax.random.normal(jax.random.key(restart), start.shape, start.dtype)
            start, rhos = start * (1 + restart // 4 * noise), rhos / 2.0 ** (restart % 4)
        found = support_by_admm(problem, step, start, rhos, effort.repeats)
        return refitted(problem, found, found != 0, effort.refits)

    found = jax.lax.map(searched, jnp.arange(RESTARTS if effort.restarts else 1))
    by_size = step(problem.target, jnp.ones_like(problem.target))
    return _best(problem, jnp.concatenate([found, by_size[None]]), by_column)


@functools.partial(jax.jit, static_argnames="effort")
def with_weights(problem: LayerProblem, effort: Effort, count: Any) -> jax.Array:
    def step(v: jax.Array, h: jax.Array) -> jax.Array:
        return keep_largest((v, merit_of(v, h)), count, None)

    return _sparse(problem, step, effort, by_column=False)


@functools.partial(jax.jit, static_argnames=("effort", "run"))
def with_runs(problem: LayerProblem, effort: Effort, count: Any, run: int) -> jax.Array:
    return _sparse(
        problem,
        lambda v, h: keep_in_runs((v, merit_of(v, h)), count, run, axis=1),
        effort,
        by_column=True,
    )


@jax.jit
def with_columns(problem: LayerProblem, count: Any) -> jax.Array:
    """Columns do not bear on each other, so this is exact."""
    v = problem.target
    h = divide(problem.costs(jnp.zeros_like(v)), jnp.sum(v * v, 1, keepdims=True))
    return keep_groups((v, jnp.broadcast_to(h, v.shape)), count, axis=1, layer=None)


@functools.partial(jax.jit, static_argnames=("effort", "format", "size", "is_sparse"))
def in_format(
    problem: LayerProblem, effort: Effort, format: Format, size: int, is_sparse: bool
) -> tuple[jax.Array, Scales]:
    """The weights, and the scales of groups of this `size`. If it `is_sparse`, zeros stay."""

    def in_block(stretch: jax.Array, gram: jax.Array, target: jax.Array) -> InGroups:
        given = gram, target, (target != 0) | (not is_sparse)
        found = gptq(format, size, stretch, *given)
        found = jax.lax.fori_loop(0, effort.sweeps, lambda _, x: refined(format, *given, x), found)
        return jax.tree.map(lambda x: x.reshape(-1, x.shape[2]), found)

    def of_columns(own: LayerProblem) -> InGroups:
        def searched(stretch: Any) -> InGroups:
            return jax.vmap(functools.partial(in_block, stretch))(own.gram, own.target)

        if not effort.restarts:
            return searched(1)
        stretches = jnp.array(SCALE_FACTORS, own.target.dtype)
        return _best(own, jax.lax.map(searched, stretches), by_column=True)

    solve = functools.partial(_some_columns_at_a_time, of_columns)
    return solve(problem) if problem.output_gram is None else in_turns(solve, problem)


def _some_columns_at_a_time(solve: Callable[[LayerProblem], Any], problem: LayerProblem) -> Any:
    """A solver holds many arrays like its target, which for a table would be the largest by far."""
    _, inputs, outputs = problem.target.shape
    runs = -(-outputs // max(inputs, WEIGHTS_AT_ONCE // inputs))
    if runs == 1:
        return solve(problem)
    width = -(-outputs // runs)

    def solved(start: Any) -> Any:
        target, importance = (
            jax.lax.dynamic_slice_in_dim(x, start, width, 2) for x in problem[1:3]
        )
        return solve(LayerProblem(problem.gram, split_along(2, target), importance))

    def with_run(run: jax.Array, wholes: Any) -> Any:
        start = run * width  # the last is moved back to fit, and so solves some columns again
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=2)
        return jax.tree.map(put, wholes, solved(start))

    like = jax.eval_shape(solved, 0)
    wholes = jax.tree.map(lambda x: jnp.zeros((*x.shape[:2], outputs), x.dtype), like)
    return jax.lax.fori_loop(0, runs, with_run, wholes)
