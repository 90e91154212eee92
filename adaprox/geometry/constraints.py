"""The built-in feasible sets. Each projection is `argmin ½ Σ h·(x − v)²` over its set."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import PyTree
from adaprox.core.validation import known_numbers, require_non_negative, require_single_number
from adaprox.geometry.grouping import require_axis, solve_groups
from adaprox.geometry.masks import Mask
from adaprox.geometry.terms import Center, Constraint
from adaprox.solvers.norms import (
    project_l1_ball,
    project_l2_ball,
    project_simplex,
    project_tilted_simplex,
)
from adaprox.solvers.reductions import Axis


class Box(Constraint):
    name = "box"
    separable = True
    numbers = ("lower", "upper")

    def __init__(self, lower: PyTree, upper: PyTree, mask: Mask) -> None:
        super().__init__(mask=mask)
        self.lower, self.upper = lower, upper

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        return jax.tree.map(jnp.clip, point, self.lower, self.upper)

    def safe_range(self, point: PyTree) -> tuple[PyTree, PyTree]:
        return self.lower, self.upper


class GroupedSet(Constraint):
    """A set of a given size, over the whole tree or over each group."""

    numbers = ("size",)

    def __init__(self, size: PyTree, axis: Axis, mask: Mask, center: Center = None) -> None:
        super().__init__(mask=mask, center=center)
        self.size, self.axis = size, axis
        named = {f"the radius of {self.name}": size}
        _require_no_schedule(**named)
        require_non_negative(**named)
        if axis is None:
            require_single_number(**named)
        else:
            require_axis(self.name, axis)


class Ball(GroupedSet):
    acts_on_modulus = True

    def safe_range(self, point: PyTree) -> tuple[PyTree, PyTree]:
        return jax.tree.map(lambda x: -abs(x), point), jax.tree.map(abs, point)


class L2Ball(Ball):
    name = "l2_ball"
    sees_only_lengths = True

    @property
    def is_isotropic(self) -> bool:
        return self.mask is None and self.axis is None

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        return solve_groups(project_l2_ball, (point, metric), self.size, self.axis)


class L1Ball(Ball):
    name = "l1_ball"

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        return solve_groups(project_l1_ball, (point, metric), self.size, self.axis)


class Simplex(GroupedSet):
    name = "simplex"

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        return solve_groups(project_simplex, (point, metric), self.size, self.axis)

    def project_tilted(self, point: PyTree, metric: PyTree, slope: PyTree) -> PyTree:
        """The projection with `⟨slope, x⟩` added to its objective."""
        return solve_groups(project_tilted_simplex, (point, metric, slope), self.size, self.axis)


def _require_no_schedule(**values: PyTree) -> None:
    for name, value in values.items():
        if any(map(callable, jax.tree.leaves(value))):
            raise TypeError(f"{name} cannot follow a schedule: only a strength or a budget can")


def _require_ordered(lower: PyTree, upper: PyTree) -> None:
    def check(low: PyTree, high: PyTree) -> None:
        lows = list(known_numbers("lower of box", low))
        highs = list(known_numbers("upper of box", high))
        if not all(np.all(a <= b) for a in lows for b in highs):
            raise ValueError(f"box needs lower <= upper, got lower={low!r} and upper={high!r}")

    # Either tree may be a prefix of the other.
    structures: list[Any] = [jax.tree.structure(lower), jax.tree.structure(upper)]
    if structures[0].num_nodes <= structures[1].num_nodes:
        jax.tree.map(check, lower, upper)
    else:
        jax.tree.map(lambda high, low: check(low, high), upper, lower)


def box(lower: PyTree, upper: PyTree, *, mask: Mask = None) -> Constraint:
    """The set `lower ≤ x ≤ upper`. Its projection is a clip, whatever the diagonal metric.

    Args:
        lower: a number, an array or a pytree of them. It may be `-inf`.
        upper: the same. It may be `inf`.
        mask: which leaves to constrain: a pytree of bools, or a function that gives one.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> print(adaprox.prox(jnp.array([-2.0, 7.0]), 1.0, constraint=adaprox.box(0, jnp.inf)))
        [0. 7.]
    """
    if lower is None or upper is None:
        raise TypeError("box needs numbers for lower and upper; use -inf or inf for an open side")
    _require_no_schedule(**{"lower of box": lower, "upper of box": upper})
    _require_ordered(lower, upper)
    return Box(lower, upper, mask)


def l2_ball(
    radius: PyTree, axis: Axis = None, *, mask: Mask = None, center: Center = None
) -> Constraint:
    """The set `‖x‖₂ ≤ radius`. A point outside goes to `h·v/(h + θ)`, on the sphere.

    Args:
        radius: a number; with `axis`, also an array with one entry for each group, or a pytree.
        axis: the axes that the norm runs along. By default it spans the whole tree.
        mask: which leaves to constrain: a pytree of bools, or a function that gives one.
        center: of the ball, as in `l1`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> print(adaprox.prox(jnp.array([3.0, 4.0]), 1.0, constraint=adaprox.l2_ball(1)).round(3))
        [0.6 0.8]
    """
    return L2Ball(radius, axis, mask, center)


def l1_ball(
    radius: PyTree, axis: Axis = None, *, mask: Mask = None, center: Center = None
) -> Constraint:
    """The set `‖x‖₁ ≤ radius`. Weights outside shrink by `θ/h`. See `l2_ball` for the arguments.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> v, h = jnp.array([1.0, -1.0]), jnp.array([3.0, 1.0])
        >>> [round(x, 3) for x in adaprox.prox(v, h, constraint=adaprox.l1_ball(1)).tolist()]
        [0.75, -0.25]
    """
    return L1Ball(radius, axis, mask, center)


def simplex(axis: Axis = None, *, mask: Mask = None) -> Constraint:
    """The set `x ≥ 0, Σ x = 1`, over the whole tree or along `axis`: `max(v − θ/h, 0)`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> print(adaprox.prox(jnp.array([1.0, 0.5, -1.0]), 1.0, constraint=adaprox.simplex()))
        [0.75 0.25 0.  ]
    """
    return Simplex(1.0, axis, mask)
