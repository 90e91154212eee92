"""Balls of the ℓ2 and ℓ1 norms."""

import jax
import jax.numpy as jnp

from adaprox.core.layout import Layout
from adaprox.core.masks import Mask
from adaprox.core.precision import PyTree
from adaprox.core.trained_leaves import merge, restricted
from adaprox.geometry.apply_terms import fitted
from adaprox.geometry.centers import about_center, share_center
from adaprox.geometry.penalties import L1, L2
from adaprox.geometry.sets.grouped import GroupedSet
from adaprox.geometry.solve_groups import solve_groups
from adaprox.geometry.terms import Center, Constraint, Penalty
from adaprox.solvers.norm_proxes import project_l1_ball, project_l2_ball
from adaprox.solvers.reductions import Axis


class Ball(GroupedSet):
    acts_on_modulus = True

    def safe_range(self, point: PyTree) -> tuple[PyTree, PyTree]:
        return jax.tree.map(lambda x: -abs(x), point), jax.tree.map(abs, point)

    def has_joint_step(self, penalty: Penalty) -> bool:
        return isinstance(penalty, L1) and share_center(penalty, self)


class L2Ball(Ball):
    name = "l2_ball"
    sees_only_lengths = True

    @property
    def is_isotropic(self) -> bool:
        return self.mask is None and self.axis is None

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        return solve_groups(project_l2_ball, (point, metric), self.size, self.grouping(point))

    def has_joint_step(self, penalty: Penalty) -> bool:
        if not isinstance(penalty, L2):
            return super().has_joint_step(penalty)
        same_groups = self.has_groups_of(penalty) and penalty.mask == self.mask
        return same_groups and share_center(penalty, self)

    def joint_step(self, penalty: Penalty, point: PyTree, metric: PyTree) -> PyTree | None:
        """With an ℓ2 norm, each step alone is `h·v/(h + μ)`. Together, the larger `μ` wins."""
        if not isinstance(penalty, L2):
            return None
        h, ready = self.select(metric, point), fitted(self, point)
        own_metric, strength = (
            penalty.select(metric, point),
            penalty.spread(penalty.strength, point),
        )

        def step(v: PyTree) -> PyTree:
            shrunk = merge(penalty.prox(restricted(v, strength), own_metric, strength), v)
            return jax.tree.map(
                lambda a, b: jnp.where(abs(a) < abs(b), a, b), shrunk, ready.project(v, h)
            )

        return merge(about_center(self, step, point), point)


class L1Ball(Ball):
    name = "l1_ball"

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        return solve_groups(project_l1_ball, (point, metric), self.size, self.grouping(point))


def l2_ball(
    radius: PyTree,
    axis: Axis = None,
    *,
    layout: Layout | None = None,
    mask: Mask = None,
    center: Center = None,
) -> Constraint:
    """The set `‖x‖₂ ≤ radius`. A point outside goes to `h·v/(h + θ)`, on the sphere.

    Args:
        radius: a number; with `axis`, also an array with one entry for each group, or a pytree.
        axis: the axes that the norm runs along. By default it spans the whole tree.
        layout: from `adaprox.layout`, in place of `axis`. The inputs of each output of each kernel
            then have a ball of their own.
        mask: which leaves to constrain, as in `l1`.
        center: of the ball, as in `l1`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> print(adaprox.prox(jnp.array([3.0, 4.0]), 1.0, constraint=adaprox.l2_ball(1)).round(3))
        [0.6 0.8]
    """
    return L2Ball(radius, axis, mask, center, layout)


def l1_ball(
    radius: PyTree,
    axis: Axis = None,
    *,
    layout: Layout | None = None,
    mask: Mask = None,
    center: Center = None,
) -> Constraint:
    """The set `‖x‖₁ ≤ radius`. Weights outside shrink by `θ/h`. See `l2_ball` for the arguments.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> v, h = jnp.array([1.0, -1.0]), jnp.array([3.0, 1.0])
        >>> [round(x, 3) for x in adaprox.prox(v, h, constraint=adaprox.l1_ball(1)).tolist()]
        [0.75, -0.25]
    """
    return L1Ball(radius, axis, mask, center, layout)
