"""A budget of single weights."""

from typing import Any

import jax
import optax
from jax.tree_util import KeyPath

from adaprox.core.layout import Layout
from adaprox.core.masks import Mask
from adaprox.core.precision import PyTree, real_dtype
from adaprox.core.validation import require_single_number
from adaprox.geometry.sets.budgets.budget import LeafBudget
from adaprox.geometry.sets.budgets.budget_counts import Ramp, ramped_count
from adaprox.geometry.solve_groups import solve_groups, solve_whole
from adaprox.geometry.terms import Center, Constraint
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.matrix_steps import Effort, with_weights
from adaprox.solvers.top_k import keep_weights, merit_of


class TopKInEachLeaf(LeafBudget):
    name = "top_k"
    takes_tables = True

    def count_in(self, path: KeyPath, leaf: jax.Array, keep: Any) -> jax.Array:
        return ramped_count(keep, self.layer_size(leaf.shape, path), self.slack)

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        layers = [self.layer_in(x.shape, path) for path, x in jax.tree.leaves_with_path(point)]
        merits = jax.tree.map(merit_of, point, metric)
        return solve_groups(keep_weights, (point, merits), self.keep, tuple(layers), numbered=True)

    def matrix_step(self, problem: LayerProblem, effort: Effort, allowed: Any) -> jax.Array:
        return with_weights(problem, effort, allowed)


class TopK(TopKInEachLeaf):
    counts_over = "tree"

    def spread(self, value: PyTree, like: PyTree) -> PyTree:
        total = sum(x.size for x in jax.tree.leaves(self.select(like, like)))
        return ramped_count(value, total, self.slack)

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        if not jax.tree.leaves(point):
            return point
        merits = jax.tree.map(merit_of, *optax.tree.cast((point, metric), real_dtype(point)))
        return solve_whole(keep_weights, (point, merits), self.keep, numbered=True)


def top_k(
    keep: PyTree,
    *,
    layout: Layout | None = None,
    ramp: Ramp = None,
    mask: Mask = None,
    per_leaf: bool = False,
    center: Center = None,
) -> Constraint:
    """At most `keep` non-zeros. The projection keeps the largest `h·v²`; ties go to the earlier.

    A later value of a schedule, or a traced one, is clipped to its range.

    Args:
        keep: a count (an int), a share (a float, rounded down), or a schedule of a share. With
            `per_leaf`, also a pytree of them.
        layout: from `adaprox.layout`. Only kernels are then pruned, and any table that is named.
        ramp: a number of steps, or the steps `(first, last)`, counted from 0. Between them the
            budget falls from dense to `keep` on a cubic. Without it, the first batch chooses most
            of the weights that stay. `prox` takes no notice of it. Behind a head that starts at 0,
            a budget that layers share takes a ramp of 20 steps by default.
        mask: which leaves to prune, as in `l1`. With a layout, it chooses among the kernels, and
            may also name a table.
        per_leaf: give each leaf its own budget, and with a layout each layer of a stack. By
            default the chosen leaves share one.
        center: as in `l1`. At most `keep` weights then differ from it.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> v, h = jnp.array([3.0, 2.0, 1.0]), jnp.array([1.0, 1.0, 16.0])
        >>> print(adaprox.prox(v, h, constraint=adaprox.top_k(2)))
        [3. 0. 1.]
    """
    if per_leaf:
        return TopKInEachLeaf(keep, None, mask, center, layout, ramp)
    require_single_number(**{"keep of top_k, without per_leaf,": keep})
    return TopK(keep, None, mask, center, layout, ramp)
