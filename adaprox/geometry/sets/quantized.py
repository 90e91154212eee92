"""Weights of a few bits."""

import copy
import dataclasses
import functools
import math
from numbers import Integral
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from adaprox.core.layout import Axes, Layout, LeafLayout
from adaprox.core.masks import Mask, by_name, leaf_name, the_leaf
from adaprox.core.precision import PyTree, squared_modulus
from adaprox.core.sharding import spec_of, with_out_sharding
from adaprox.core.validation import require_size
from adaprox.geometry.apply_terms import confine
from adaprox.geometry.centers import is_centered
from adaprox.geometry.penalties import L1
from adaprox.geometry.sets.budgets.budget import Budget
from adaprox.geometry.sets.unknown_axes import require_at_most_a_matrix
from adaprox.geometry.solve_groups import FIRST_AXIS, DefaultAxis, axis_or_layout, solve_leaves
from adaprox.geometry.terms import Constraint, Penalty
from adaprox.solvers.coordinate_group import Leaf
from adaprox.solvers.quantization import Quantizer
from adaprox.solvers.reductions import Axis


class Quantized(Constraint):
    name = "quantized"
    is_convex = False
    is_discrete = is_grid = True

    def __init__(
        self,
        quantizer: Quantizer,
        group_size: int | None,
        axis: Axis,
        layout: Layout | None,
        mask: Mask,
    ) -> None:
        super().__init__(mask=mask, layout=layout)
        self.quantizer, self.group_size, self.axis = quantizer, group_size, axis
        self._dtypes: dict[str, np.dtype] = {}  # that the leaves are stored in

    def for_leaves(self, stored: PyTree) -> Self:
        twin = copy.copy(self)
        twin._dtypes = {name: jnp.result_type(x) for name, x in by_name(stored).items()}
        return twin

    def _quantizer_of(self, name: str) -> Quantizer:
        return dataclasses.replace(self.quantizer, dtype=self._dtypes.get(name))

    def axes_of(self, leaf: LeafLayout) -> Axes:
        return leaf.ordered_inputs

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        forms = [
            (self.inputs_in(x.shape, path), self._quantizer_of(leaf_name(path)))
            for path, x in jax.tree.leaves_with_path(point)
        ]
        return solve_leaves(self._step, (point, metric), self.spread(0, point), forms)

    def has_joint_step(self, penalty: Penalty) -> bool:
        """On one side of a level at 0 the ℓ1 norm is linear, so it only moves the point."""
        has_zero = self.quantizer.levels % 2 == 1 or not self.quantizer.symmetric
        return has_zero and isinstance(penalty, L1) and not is_centered(penalty)

    def step_within(self, budget: Budget, point: PyTree, metric: PyTree) -> PyTree:
        """Fits the scales to what the budget would keep, then keeps what saves most as rounded."""

        def costs(x: PyTree) -> PyTree:
            return jax.tree.map(lambda x, v, h: h * squared_modulus(x - v), x, point, metric)

        kept = confine(budget, point, metric)
        of_kept = jax.tree.map(lambda x, h: jnp.where(x == 0, 0, h), kept, metric)
        return budget.keep_best(confine(self, point, of_kept), costs)

    def inputs_in(self, shape: tuple[int, ...], path: KeyPath) -> Axes:
        if isinstance(self.axis, DefaultAxis):
            require_at_most_a_matrix(self.name, shape, path, "name them with axis=")
        axes = self.axes_in(shape, path)
        inputs = math.prod(shape[axis] for axis in axes)
        if self.group_size and inputs % self.group_size:
            raise ValueError(
                f"quantized has group_size={self.group_size}, which does not divide the {inputs} "
                f"inputs of {the_leaf(path, shape)}; give one that does, such as "
                f"{math.gcd(inputs, self.group_size)}, or leave that leaf out with mask="
            )
        return tuple(axes)

    def _step(self, leaf: Leaf, _: jax.Array, form: tuple[Axes, Quantizer]) -> jax.Array:
        in_groups = functools.partial(self._in_groups, *form)
        return with_out_sharding(spec_of(leaf[0]), in_groups, *leaf)  # a group may span devices

    def _in_groups(
        self, inputs: Axes, quantizer: Quantizer, v: jax.Array, h: jax.Array
    ) -> jax.Array:
        if not v.size:
            return v
        before = range(min(inputs))
        after = [axis for axis in range(min(inputs), v.ndim) if axis not in inputs]
        order = [*before, *inputs, *after]
        members = self.group_size or math.prod(v.shape[axis] for axis in inputs)
        groups = -1, members, math.prod(v.shape[axis] for axis in after)
        found = quantizer(*(x.transpose(order).reshape(groups) for x in (v, h)))
        return found.reshape([v.shape[axis] for axis in order]).transpose(np.argsort(order))


def quantized(
    bits: int | None = None,
    *,
    levels: int | None = None,
    group_size: int | None = None,
    symmetric: bool = True,
    axis: int | tuple[int, ...] = FIRST_AXIS,
    layout: Layout | None = None,
    mask: Mask = None,
) -> Constraint:
    """Each group's weights are one scale `s` times small whole numbers.

    Given `s`, the step rounds. `s` comes from a search for the least `Σ h·(v − x)²`
    that is never worse than the scale that covers the group's range, rounded as all scales are: to
    8 significant bits, or fewer for half-precision weights, so that each weight is exact and
    within its dtype's range. Updates are in at least float32; `optax.apply_updates` casts the sum
    back.

    One group's scale can be further from the best than the total is, and a second search can move
    weights that are quantised already. The first step, from arbitrary weights, can miss a level by
    a rounding error. Beside a budget, the scales are fitted to the weights that the budget would
    keep. A convolution's groups run along its channels, tap by tap.

    Args:
        bits: from 2 to 8. The whole numbers lie within `±(2^(bits−1) − 1)`, so 2 is ternary.
        levels: from 2 to 256, in place of `bits`. 3 is `0, ±s`; 2 is `±s`; 4 is `±s, ±3s`.
        group_size: give each run of this many inputs a scale. By default a group is all the inputs
            of one output.
        symmetric: if False, the weights are `s·(q − q₀)`, with `q` and the group's `q₀` in
            `0 … 2^bits − 1`.
        axis: the axes of each leaf's inputs. A leaf of three axes or more needs it, or a layout.
        layout: from `adaprox.layout`, in place of `axis`. Only kernels are then quantised.
        mask: which leaves to quantise, as in `l1`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> v = jnp.array([0.9, -1.1, 0.2, 1.0])
        >>> print(adaprox.prox(v, 1.0, constraint=adaprox.quantized(levels=3)))
        [ 1. -1.  0.  1.]
    """
    if not isinstance(symmetric, bool | np.bool_):
        raise TypeError(f"symmetric of quantized must be True or False, got {symmetric!r}")
    if group_size is not None:
        require_size(**{"group_size of quantized": group_size})
    quantizer = Quantizer(_levels(bits, levels, bool(symmetric)), bool(symmetric))
    return Quantized(quantizer, group_size, axis_or_layout("quantized", axis, layout), layout, mask)


def _levels(bits: int | None, levels: int | None, symmetric: bool) -> int:
    if bits is not None and levels is None:
        if not isinstance(bits, Integral) or not 2 <= bits <= 8:
            raise ValueError(
                f"bits of quantized must be a Python integer from 2 to 8, got {bits!r}; "
                "for binary weights give levels=2, and for ternary ones levels=3"
            )
        return 2 ** int(bits) - symmetric
    if bits is not None or levels is None:
        raise ValueError("quantized takes one of bits= and levels=, such as bits=4 or levels=3")
    if not isinstance(levels, Integral) or not 2 <= levels <= 256:
        raise ValueError(
            f"levels of quantized must be a Python integer from 2 to 256, got {levels!r}"
        )
    return int(levels)
