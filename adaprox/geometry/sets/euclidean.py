"""A set that is known by its Euclidean projection alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from adaprox.core.masks import Mask
from adaprox.core.precision import PyTree, cast_like
from adaprox.core.sharding import spec_of, with_out_sharding
from adaprox.geometry.terms import Constraint


class Euclidean(Constraint):
    name = "euclidean"
    needs_euclidean_metric = True

    def __init__(self, projection: Callable[[PyTree], PyTree], mask: Mask, convex: bool) -> None:
        super().__init__(mask=mask)
        self.projection, self.is_convex = projection, convex

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        if not jax.tree.leaves(point):
            return point
        return with_out_sharding(jax.tree.map(spec_of, point), self._checked, point)

    def _checked(self, point: PyTree) -> PyTree:
        found = self.projection(point)
        given, returned = (jax.tree.map(jnp.shape, tree) for tree in (point, found))
        if given != returned:
            raise ValueError(
                f"the projection of euclidean must keep the shapes {given}, and gave {returned}"
            )
        return cast_like(found, point)


def euclidean(
    projection: Callable[[PyTree], PyTree], *, mask: Mask = None, convex: bool = False
) -> Constraint:
    """The set that a Euclidean projection leads to. Other metrics are refused.

    Args:
        projection: a function of a pytree, such as those of `optax.projections`. It gets the
            chosen leaves together, with None for the others.
        mask: which leaves to constrain, as in `l1`.
        convex: whether the set is convex, as `solve_iteratively` and regret games need.

    Examples:
        >>> import adaprox, functools, jax.numpy as jnp, optax
        >>> onto = functools.partial(optax.projections.projection_l1_sphere, scale=2)
        >>> print(adaprox.prox(jnp.array([1.0, -0.5]), 1.0, constraint=adaprox.euclidean(onto)))
        [ 1.25 -0.75]
    """
    if not callable(projection):
        raise TypeError(
            "euclidean takes a function, such as optax.projections.projection_simplex, "
            f"got {projection!r}"
        )
    return Euclidean(projection, mask, convex)
