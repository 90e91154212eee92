"""Weights that are a probability distribution."""

import jax
import jax.numpy as jnp

from adaprox.core.masks import Mask
from adaprox.core.precision import PyTree
from adaprox.core.trained_leaves import merge
from adaprox.geometry.apply_terms import fitted, shrink
from adaprox.geometry.centers import about_center, share_center
from adaprox.geometry.penalties import L1
from adaprox.geometry.sets.grouped import GroupedSet
from adaprox.geometry.solve_groups import solve_groups
from adaprox.geometry.terms import Constraint, Penalty
from adaprox.solvers.norm_proxes import (
    project_simplex,
    project_tilted_simplex,
)
from adaprox.solvers.reductions import Axis


class Simplex(GroupedSet):
    name = "simplex"

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        return solve_groups(project_simplex, (point, metric), self.size, self.grouping(point))

    def has_joint_step(self, penalty: Penalty) -> bool:
        return isinstance(penalty, L1) and share_center(penalty, self)

    def joint_step(self, penalty: Penalty, point: PyTree, metric: PyTree) -> PyTree:
        """On the simplex `|x| = x`, so the ℓ1 penalty is linear there."""
        zeros = jax.tree.map(jnp.zeros_like, metric)
        slope = jax.tree.map(jnp.add, zeros, merge(penalty.spread(penalty.strength, point), zeros))
        h, slope, size = *(self.select(x, point) for x in (metric, slope)), fitted(self, point).size

        def tilted(v: PyTree) -> PyTree:
            return solve_groups(project_tilted_simplex, (v, h, slope), size, self.grouping(v))

        return merge(about_center(self, tilted, point), shrink(penalty, point, metric))


def simplex(axis: Axis = None, *, mask: Mask = None) -> Constraint:
    """The set `x ≥ 0, Σ x = 1`, over the whole tree or along `axis`: `max(v − θ/h, 0)`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> print(adaprox.prox(jnp.array([1.0, 0.5, -1.0]), 1.0, constraint=adaprox.simplex()))
        [0.75 0.25 0.  ]
    """
    return Simplex(1.0, axis, mask)
