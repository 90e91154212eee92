"""Weights of a fixed length."""

from adaprox.core.layout import Layout
from adaprox.core.masks import Mask
from adaprox.core.precision import PyTree
from adaprox.geometry.sets.grouped import GroupedSet
from adaprox.geometry.solve_groups import solve_groups
from adaprox.geometry.terms import Center, Constraint
from adaprox.solvers.norm_proxes import project_sphere
from adaprox.solvers.reductions import Axis


class Sphere(GroupedSet):
    name = "sphere"
    is_convex = False
    sees_only_lengths = True

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        grouping = self.grouping(point)
        return solve_groups(project_sphere, (point, metric), self.size, grouping, numbered=True)


def sphere(
    radius: PyTree = 1.0,
    axis: Axis = None,
    *,
    layout: Layout | None = None,
    mask: Mask = None,
    center: Center = None,
) -> Constraint:
    """The set `‖x‖₂ = radius`. See `l2_ball` for the arguments.

    A point goes to `h·v/(h + θ)`. From inside, `θ` is negative, and the weights with the least `h`
    grow the most. So start on the sphere, with `prox(params, 1.0, constraint=...)`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> print(adaprox.prox(jnp.array([0.3, 0.4]), 1.0, constraint=adaprox.sphere()).round(3))
        [0.6 0.8]
    """
    return Sphere(radius, axis, mask, center, layout)
