"""A bound on each matrix's largest singular value."""

import copy
import functools
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from adaprox.core.layout import Axes, Layout
from adaprox.core.masks import Mask
from adaprox.core.precision import PyTree
from adaprox.core.sharding import spec_of, with_out_sharding
from adaprox.core.validation import refuse_schedule, require_non_negative
from adaprox.geometry.sets.unknown_axes import require_at_most_a_matrix
from adaprox.geometry.solve_groups import solve_leaves
from adaprox.geometry.terms import Constraint
from adaprox.solvers.coordinate_group import Leaf
from adaprox.solvers.singular_values import clip_singular_values


class SpectralBall(Constraint):
    name = "spectral_ball"
    needs_euclidean_metric = True
    couples_leaves = False
    spares_vectors = True
    numbers = ("radius",)
    rounding = 0.0  # of the stored weights, relative to their size

    def __init__(self, radius: PyTree, layout: Layout | None, mask: Mask) -> None:
        super().__init__(mask=mask, layout=layout)
        self.radius = radius

    def for_dtype(self, dtype: np.dtype) -> Self:
        clone = copy.copy(self)
        clone.rounding = float(jnp.finfo(dtype).eps)
        return clone

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        axes = [self._matrix_in(x.shape, path) for path, x in jax.tree.leaves_with_path(point)]
        return solve_leaves(self._step, (point,), self.radius, axes)

    def _matrix_in(self, shape: tuple[int, ...], path: KeyPath) -> tuple[Axes, Axes, Axes]:
        """The axes of the stack, the rows and the columns."""
        if self._layout:
            leaf = self._layout.of(path, shape)
            return leaf.stack, leaf.inputs, leaf.outputs
        require_at_most_a_matrix(self.name, shape, path, "leave that leaf out with mask=")
        axes = tuple(range(len(shape)))
        return (), axes[:-1], axes[-1:]

    def _step(self, leaf: Leaf, radius: jax.Array, axes: tuple[Axes, Axes, Axes]) -> jax.Array:
        # Aim short by what the decomposition and the stored weights may round.
        aim = radius * (1 - max(self.rounding, 128 * float(jnp.finfo(radius.dtype).eps)))
        clip = functools.partial(_clip_as_matrices, axes=axes)
        return with_out_sharding(spec_of(leaf[0]), clip, leaf[0], aim)


def _clip_as_matrices(x: jax.Array, limit: jax.Array, axes: tuple[Axes, Axes, Axes]) -> jax.Array:
    if not x.size:
        return x
    order = [axis for side in axes for axis in side]
    ordered = x.transpose(order)
    matrices = ordered.reshape([math.prod(x.shape[axis] for axis in side) for side in axes])
    found = clip_singular_values(matrices, limit)
    return found.reshape(ordered.shape).transpose(np.argsort(order))


def spectral_ball(radius: PyTree, *, layout: Layout | None = None, mask: Mask = None) -> Constraint:
    """No singular value of any matrix is above `radius`. The projection clips them.

    That is the projection in the Euclidean metric alone, so other metrics are refused. Each step
    takes a singular value decomposition of each matrix.

    Args:
        radius: a number, or a pytree with one for each leaf.
        layout: from `adaprox.layout`. Each layer of each kernel is then a matrix of its inputs by
            its outputs. Without it, a leaf of three axes or more is refused, and vectors are
            bounded, each as one row, only if no matrix is.
        mask: which leaves to constrain, as in `l1`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> x = jnp.diag(jnp.array([3.0, 0.5]))
        >>> print(adaprox.prox(x, 1.0, constraint=adaprox.spectral_ball(1)).diagonal().round(3))
        [1.  0.5]
    """
    named = {"the radius of spectral_ball": radius}
    refuse_schedule(**named)
    require_non_negative(**named)
    if any(map(np.ndim, jax.tree.leaves(radius))):
        raise ValueError(f"spectral_ball takes a single radius for each leaf, got {radius!r}")
    return SpectralBall(radius, layout, mask)
