"""The built-in penalties. In each formula, `h` is the metric and `v` the point."""

from abc import abstractmethod
from typing import TypeAlias

import jax
import jax.numpy as jnp

from adaprox.core.layout import Layout
from adaprox.core.masks import Mask
from adaprox.core.precision import PyTree, divide, real_dtype, root
from adaprox.core.validation import is_single_number, require_non_negative, require_single_number
from adaprox.geometry.solve_groups import LAST_AXIS, axis_or_layout, groups_of, solve_groups
from adaprox.geometry.terms import Center, Penalty
from adaprox.solvers.coordinate_group import Group
from adaprox.solvers.norm_proxes import shrink_l2, shrink_linf, soft_threshold
from adaprox.solvers.reductions import Axis

Penalties: TypeAlias = Penalty | tuple[Penalty, ...] | None
"""A penalty, or a tuple that stands for the sum of its members."""


def _total(tree: PyTree) -> jax.Array:
    return jnp.asarray(sum(jnp.sum(x).astype(real_dtype(tree)) for x in jax.tree.leaves(tree)))


class L1(Penalty):
    name = "l1"
    separable = acts_on_modulus = True

    def prox(self, point: PyTree, metric: PyTree, strength: PyTree) -> PyTree:
        return jax.tree.map(soft_threshold, point, metric, strength)

    def value(self, point: PyTree, strength: PyTree) -> jax.Array:
        return _total(jax.tree.map(lambda x, s: s * abs(x), point, strength))


class SquaredL2(Penalty):
    name = "l2_squared"
    separable = acts_on_modulus = sees_only_lengths = True

    @property
    def is_isotropic(self) -> bool:
        return self.mask is None and is_single_number(self.strength)

    def prox(self, point: PyTree, metric: PyTree, strength: PyTree) -> PyTree:
        return jax.tree.map(lambda v, h, s: v * divide(h, h + s, 1), point, metric, strength)

    def value(self, point: PyTree, strength: PyTree) -> jax.Array:
        return _total(jax.tree.map(lambda x, s: s / 2 * abs(x) ** 2, point, strength))


class Norm(Penalty):
    """A norm of the whole tree, or the sum of the norms of groups."""

    acts_on_modulus = True
    spares_heads = True
    norm_name: str

    def __init__(
        self, strength: PyTree, axis: Axis, mask: Mask, center: Center, layout: Layout | None = None
    ) -> None:
        self.axis = axis
        super().__init__(strength, mask=mask, center=center, layout=layout)
        if axis is None:
            require_single_number(**{f"the strength of {self.name}": strength})

    @property
    def name(self) -> str:
        return self.norm_name if self.axis is None else f"group_{self.norm_name}"

    @abstractmethod
    def norm(self, group: Group) -> jax.Array: ...

    def value(self, point: PyTree, strength: PyTree) -> jax.Array:
        groups = groups_of(jax.tree.map(jnp.abs, point), strength, self.grouping(point))
        return _total([weight * self.norm(group) for group, weight in groups])


class L2(Norm):
    norm_name = "l2"
    sees_only_lengths = True

    @property
    def is_isotropic(self) -> bool:
        return self.mask is None and self.axis is None

    def prox(self, point: PyTree, metric: PyTree, strength: PyTree) -> PyTree:
        return solve_groups(shrink_l2, (point, metric), strength, self.grouping(point))

    def norm(self, group: Group) -> jax.Array:
        return root(group.sum(lambda x: x * x))


class Linf(Norm):
    norm_name = "linf"

    def prox(self, point: PyTree, metric: PyTree, strength: PyTree) -> PyTree:
        return solve_groups(shrink_linf, (point, metric), strength, self.grouping(point))

    def norm(self, group: Group) -> jax.Array:
        return jnp.maximum(group.max(lambda x: x), 0)


def l1(strength: PyTree, *, mask: Mask = None, center: Center = None) -> Penalty:
    """`strength·‖x‖₁`, which sets single weights to exactly 0.

    Its step moves each weight towards 0 by `strength/h`, and stops there.

    A weight that the step leaves at its `center` equals it bit for bit. One that returns there may
    miss by a rounding error in `apply_updates`, and arrives a step later.

    Args:
        strength: a number, an array, a schedule, or a pytree of them.
        mask: which leaves to penalise: a regular expression that is searched for in paths such as
            `mlp/up/kernel`, a pytree of bools, or a function that gives one.
        center: penalise `x − center`: a pytree that is a prefix of the parameters, or `"init"` for
            the weights before the optimiser's first step, of which its state then keeps a copy.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> v, h = jnp.array([3.0, 3.0]), jnp.array([1.0, 0.25])
        >>> print(adaprox.prox(v, h, penalty=adaprox.l1(1)))
        [2. 0.]
    """
    return L1(strength, mask=mask, center=center)


def l2_squared(strength: PyTree, *, mask: Mask = None, center: Center = None) -> Penalty:
    """`strength/2·‖x‖₂²`, whose step is `h·v/(h + strength)`. The arguments are those of `l1`.

    Examples:
        >>> import adaprox
        >>> print(adaprox.prox(1.0, 1.0, penalty=adaprox.l2_squared(1)))
        0.5
    """
    return SquaredL2(strength, mask=mask, center=center)


def elastic_net(
    l1: PyTree, l2: PyTree, *, mask: Mask = None, center: Center = None
) -> tuple[Penalty, ...]:
    """`l1·‖x‖₁ + l2/2·‖x‖₂²`, as a tuple of those two penalties.

    Examples:
        >>> import adaprox
        >>> print(adaprox.prox(3.0, 1.0, penalty=adaprox.elastic_net(1, 3)))
        0.5
    """
    require_non_negative(**{"l1 of elastic_net": l1, "l2 of elastic_net": l2})
    return L1(l1, mask=mask, center=center), SquaredL2(l2, mask=mask, center=center)


def l2(strength: PyTree, *, mask: Mask = None, center: Center = None) -> Penalty:
    """`strength·‖x‖₂` over the whole tree, not squared. The strength is a number or a schedule.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> print(adaprox.prox(jnp.array([3.0, 4.0]), 1.0, penalty=adaprox.l2(2.5)))
        [1.5 2. ]
    """
    return L2(strength, None, mask, center)


def linf(strength: PyTree, *, mask: Mask = None, center: Center = None) -> Penalty:
    """`strength·‖x‖∞` over the whole tree. The strength is a number or a schedule.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> print(adaprox.prox(jnp.array([3.0, 1.0]), 1.0, penalty=adaprox.linf(2)))
        [1. 1.]
    """
    return Linf(strength, None, mask, center)


def group_l2(
    strength: PyTree,
    axis: int | tuple[int, ...] = LAST_AXIS,
    *,
    layout: Layout | None = None,
    mask: Mask = None,
    center: Center = None,
) -> Penalty:
    """The group lasso, `Σ strength·‖x_group‖₂`, which sets whole groups to exactly 0.

    Args:
        strength: a number, a schedule, an array with one entry for each group, or a pytree.
        axis: the axes that the norm runs along. With `-1`, each row of a matrix is a group.
        layout: from `adaprox.layout`, in place of `axis`. A group is then all the inputs of one of
            a kernel's outputs. The kernels that give the model's own outputs are left alone.
        mask: as in `l1`.
        center: as in `l1`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> rows = jnp.array([[3.0, 4.0], [0.3, 0.4]])
        >>> print(adaprox.prox(rows, 1.0, penalty=adaprox.group_l2(2.5)))
        [[1.5 2. ]
         [0.  0. ]]
    """
    return L2(strength, axis_or_layout("group_l2", axis, layout), mask, center, layout)


def group_linf(
    strength: PyTree,
    axis: int | tuple[int, ...] = LAST_AXIS,
    *,
    layout: Layout | None = None,
    mask: Mask = None,
    center: Center = None,
) -> Penalty:
    """`Σ strength·‖x_group‖∞`, which also drops whole groups. See `group_l2` for the arguments.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> rows = jnp.array([[4.0, 1.0], [0.5, 0.25]])
        >>> print(adaprox.prox(rows, 1.0, penalty=adaprox.group_linf(1.0)).round(2).tolist())
        [[3.0, 1.0], [0.0, 0.0]]
    """
    return Linf(strength, axis_or_layout("group_linf", axis, layout), mask, center, layout)
