"""A budget of whole groups, such as units or channels."""

import math
from typing import Any

import jax
from jax.tree_util import KeyPath

from adaprox.core.layout import Axes, Layout
from adaprox.core.masks import Mask
from adaprox.core.precision import PyTree
from adaprox.geometry.centers import share_center
from adaprox.geometry.penalties import Norm
from adaprox.geometry.sets.budgets.budget import LeafBudget
from adaprox.geometry.sets.budgets.budget_counts import Ramp, is_share, ramped_count
from adaprox.geometry.solve_groups import LAST_AXIS, axis_or_layout, solve_leaves
from adaprox.geometry.terms import Center, Constraint, Penalty
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.matrix_steps import Effort, with_columns
from adaprox.solvers.top_k import keep_groups


class TopGroups(LeafBudget):
    name = "top_groups"
    sees_only_lengths = spares_heads = True

    def count_in(self, path: KeyPath, leaf: jax.Array, keep: Any) -> jax.Array:
        within = *self.axes_in(leaf.shape, path), *self.stack_in(leaf.shape, path)
        groups = math.prod(size for axis, size in enumerate(leaf.shape) if axis not in within)
        # Rounded down, a share of one group would erase a bias or a norm's scale.
        return ramped_count(1 if groups == 1 and is_share(keep) else keep, groups, self.slack)

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        axes = [
            (tuple(self.axes_in(x.shape, path)), self.layer_in(x.shape, path))
            for path, x in jax.tree.leaves_with_path(point)
        ]
        return solve_leaves(
            lambda leaf, count, own: keep_groups(leaf, count, *own),
            (point, metric),
            self.keep,
            axes,
        )

    def matrix_step(self, problem: LayerProblem, effort: Effort, allowed: Any) -> jax.Array:
        return with_columns(problem, allowed)

    def pattern_axes(self, shape: tuple[int, ...], path: KeyPath) -> list[Axes]:
        return [tuple(a for a in range(len(shape)) if a not in self.axes_in(shape, path))]

    def has_joint_step(self, penalty: Penalty) -> bool:
        same_groups = isinstance(penalty, Norm) and self.has_groups_of(penalty)
        return penalty.separable or (same_groups and share_center(penalty, self))


def top_groups(
    keep: PyTree,
    axis: int | tuple[int, ...] = LAST_AXIS,
    *,
    layout: Layout | None = None,
    ramp: Ramp = None,
    mask: Mask = None,
    center: Center = None,
) -> Constraint:
    """At most `keep` non-zero groups in each leaf: those with the largest `Σ h·v²`.

    Args:
        keep: as in `top_k`, or a pytree of such values. A share leaves a single group alone.
        axis: the axes that a group runs along.
        layout: from `adaprox.layout`, in place of `axis`. A group is then all the inputs of one of
            a kernel's outputs, and each layer of a stack has its own budget. The kernels that give
            the model's own outputs are left alone, and the mask must not choose them.
        ramp: as in `top_k`.
        mask: as in `top_k`.
        center: as in `top_k`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> rows = jnp.array([[3.0, 0.0], [2.0, 2.5]])
        >>> print(adaprox.prox(rows, 1.0, constraint=adaprox.top_groups(0.5)))
        [[0.  0. ]
         [2.  2.5]]
    """
    return TopGroups(keep, axis_or_layout("top_groups", axis, layout), mask, center, layout, ramp)
