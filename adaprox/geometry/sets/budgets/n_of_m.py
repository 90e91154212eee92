"""A budget for each run of weights, such as the 2:4 that sparse tensor cores take."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from adaprox.core.layout import Layout, LeafLayout
from adaprox.core.masks import Mask, the_leaf
from adaprox.core.precision import PyTree
from adaprox.core.sharding import spec_of, with_out_sharding
from adaprox.core.validation import require_size
from adaprox.geometry.sets.budgets.budget import LeafBudget
from adaprox.geometry.sets.budgets.budget_counts import (
    Ramp,
    count_of,
)
from adaprox.geometry.sets.unknown_axes import require_at_most_a_matrix
from adaprox.geometry.solve_groups import FIRST_AXIS, DefaultAxis, axis_or_layout, solve_leaves
from adaprox.geometry.terms import Center, Constraint
from adaprox.solvers.coordinate_group import Leaf
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.matrix_steps import Effort, with_runs
from adaprox.solvers.reductions import Axis
from adaprox.solvers.top_k import keep_in_runs, keep_more, merit_of


class NOfM(LeafBudget):
    name = "n_of_m"
    spares_vectors = takes_tables = True

    def __init__(self, run: int, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.run = run

    def _obstacle_in(self, leaf: LeafLayout) -> str | None:
        return None if leaf.has_runs_of(self.run) else f"has inputs that {self.run} does not divide"

    def axes_of(self, leaf: LeafLayout) -> tuple[int, ...]:
        return tuple(jax.tree.leaves(leaf.run_axis))

    def count_in(self, path: KeyPath, leaf: jax.Array, keep: Any) -> jax.Array:
        if isinstance(self.axis, DefaultAxis):
            require_at_most_a_matrix(self.name, leaf.shape, path, "name them with axis=")
        [axis] = self.axes_in(leaf.shape, path)
        if leaf.shape[axis] % self.run:
            raise ValueError(
                f"n_of_m has runs of {self.run}, which do not divide axis {self.axis} of "
                f"{the_leaf(path, leaf.shape)}; give layout=, which finds each kernel's inputs, or "
                "name them with axis=, or leave that leaf out with mask="
            )
        return count_of(keep, self.run)

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        axes = [
            (
                *self.axes_in(x.shape, path),
                self.layer_in(x.shape, path),
                self.layer_size(x.shape, path),
            )
            for path, x in jax.tree.leaves_with_path(point)
        ]
        merits = jax.tree.map(merit_of, point, metric)
        return solve_leaves(self._step, (point, merits), self.keep, axes)

    def matrix_step(self, problem: LayerProblem, effort: Effort, allowed: Any) -> jax.Array:
        return with_runs(problem, effort, allowed, self.run)

    def _step(self, leaf: Leaf, count: jax.Array, axes: tuple[int, Axis, int]) -> jax.Array:
        """On a ramp a layer also keeps the best of its other weights, and so thins one by one."""
        along, layer, size = axes
        in_runs = functools.partial(keep_in_runs, length=self.run, axis=along)
        kept = with_out_sharding(spec_of(leaf[0]), in_runs, leaf, count)  # a run may span devices
        if self.slack is None:
            return kept
        surplus = (size // self.run * (self.run - count)).astype(self.slack.dtype)
        more = jnp.ceil(self.slack * surplus).astype(count.dtype)
        return jax.lax.cond(
            self.slack > 0, lambda: keep_more(leaf, kept, more, layer), lambda: kept
        )


def n_of_m(
    n: PyTree,
    m: int,
    axis: int = FIRST_AXIS,
    *,
    layout: Layout | None = None,
    ramp: Ramp = None,
    mask: Mask = None,
    center: Center = None,
) -> Constraint:
    """At most `n` non-zeros in each run of `m` along `axis`: those with the largest `h·v²`.

    On its ramp it keeps the best `n` of each run, and a falling number of each layer's other
    weights. Vectors, such as biases and scales, are pruned only if no matrix is.

    Args:
        n: a count, or a share of `m` or its schedule, as `keep` in `top_k`.
        m: the length of a run. It must divide the axis.
        axis: the one that the runs lie along. A leaf of three axes or more needs it, or a layout.
        layout: from `adaprox.layout`, in place of `axis`. Runs then lie along each kernel's own
            inputs. A kernel whose inputs `m` does not divide is left dense, or refused if the
            mask chooses it.
        ramp: as in `top_k`.
        mask: as in `top_k`.
        center: as in `top_k`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> print(adaprox.prox(jnp.arange(1.0, 9), 1.0, constraint=adaprox.n_of_m(2, 4)))
        [0. 0. 3. 4. 0. 0. 7. 8.]
    """
    require_size(**{"m of n_of_m": m})
    if not isinstance(axis, int):
        raise ValueError(f"the axis of n_of_m must be one integer, got {axis!r}")
    if isinstance(n, int | np.integer) and n > m:
        raise ValueError(f"n_of_m needs n <= m, got n={n} and m={m}")
    return NOfM(int(m), n, axis_or_layout("n_of_m", axis, layout), mask, center, layout, ramp)
