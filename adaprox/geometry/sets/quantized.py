"""Weights of a few bits."""

import copy
import functools
import math
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from adaprox.core.layout import Axes, Layout, LeafLayout
from adaprox.core.masks import Mask, by_name, leaf_name, the_leaf
from adaprox.core.precision import PyTree, squared_modulus, widen
from adaprox.core.sharding import (
    replicated_like,
    spec_of,
    with_out_sharding,
)
from adaprox.core.trained_leaves import restricted
from adaprox.core.validation import require_size
from adaprox.formats.evenly_spaced import EvenlySpaced
from adaprox.formats.format import Format, Scales
from adaprox.formats.groups import Groups
from adaprox.formats.names import format_named, formats_for
from adaprox.formats.quantized_array import in_range_of
from adaprox.geometry.apply_terms import confine
from adaprox.geometry.centers import is_centered
from adaprox.geometry.penalties import L1
from adaprox.geometry.sets.budgets.budget import Budget
from adaprox.geometry.sets.kept_scales import ToRefit, refitted
from adaprox.geometry.sets.unknown_axes import require_at_most_a_matrix
from adaprox.geometry.solve_groups import FIRST_AXIS, DefaultAxis, axis_or_layout, solve_leaves
from adaprox.geometry.terms import Constraint, Penalty
from adaprox.solvers.coordinate_group import Leaf
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.matrix_steps import Effort, in_format
from adaprox.solvers.reductions import Axis


class LeafForm(NamedTuple):
    format: Format
    groups: Groups
    dtype: np.dtype  # that the leaf is stored in

    def nearest(self, v: jax.Array, scales: Scales) -> jax.Array:
        return in_range_of(self.dtype, self.groups.nearest(self.format, v, scales))


class Quantized(Constraint):
    name = "quantized"
    is_convex = False
    is_discrete = is_grid = takes_tables = True

    def __init__(
        self, format: Format, group_size: int | None, axis: Axis, layout: Layout | None, mask: Mask
    ) -> None:
        super().__init__(mask=mask, layout=layout)
        self.format, self.group_size, self.axis = format, group_size, axis
        self._dtypes: dict[str, np.dtype] = {}  # that the leaves are stored in
        self._scales: dict[str, Scales] = {}  # of the leaves for which they are settled

    def for_leaves(self, stored: PyTree) -> Self:
        clone = copy.copy(self)
        clone._dtypes = {name: jnp.result_type(x) for name, x in by_name(stored).items()}
        return clone

    def axes_of(self, leaf: LeafLayout) -> Axes:
        return leaf.ordered_inputs

    def _form_of(self, path: KeyPath, x: jax.Array) -> LeafForm:
        dtype = self._dtypes.get(leaf_name(path), x.dtype)
        return LeafForm(self.format.for_dtype(dtype), self.groups_in(x.shape, path), dtype)

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        def with_kept_scales(path: KeyPath, v: jax.Array) -> jax.Array:
            scales = self._scales.get(leaf_name(path))
            return v if scales is None else _rounded(v, scales, self._form_of(path, v))

        if self._scales:
            return jax.tree.map_with_path(with_kept_scales, point)
        forms = [self._form_of(path, x) for path, x in jax.tree.leaves_with_path(point)]
        return solve_leaves(_searched, (point, metric), self.spread(0, point), forms)

    def cold_start(self, params: PyTree) -> tuple[PyTree, ...] | None:
        """Zeros. For each array that the scales have, there is a tree like the weights.

        NNX and `optax.tree_map_params` need arrays in the weights' places.
        """

        def zeros(i: int, path: KeyPath, x: jax.Array) -> jax.Array:
            like = self.groups_in(x.shape, path).scales_like(self.format, widen(x))
            return replicated_like(x, jnp.zeros_like(jax.tree.leaves(like)[i]))

        if not self.format.keeps_scales:
            return None
        own = jax.tree.map(lambda x: x if x.size else None, self.select(params, params))
        arrays = range(_structure_of_scales(self.format).num_leaves)
        return tuple(jax.tree.map_with_path(functools.partial(zeros, i), own) for i in arrays)

    def warm_started(
        self, last: Any, aim: Callable[[], tuple[PyTree, PyTree]], is_due: jax.Array
    ) -> tuple[Self, Any]:
        """Scales change slowly, so most steps only round. After a `rebase` they are all 0."""
        if last is None:
            return self, last
        named, layout = jax.tree.flatten_with_path(last[0])
        if not named:
            return self, last
        kept = [
            _structure_of_scales(self.format).unflatten(x)
            for x in zip(*map(jax.tree.leaves, last), strict=True)
        ]

        def refit() -> list[Scales]:
            point, metric = (jax.tree.leaves(restricted(x, last[0])) for x in aim())
            forms = [self._form_of(path, v)[:2] for (path, _), v in zip(named, point, strict=True)]
            return refitted(list(map(ToRefit, point, metric, kept)), forms)

        scales = jax.lax.cond(is_due | ~named[0][1].any(), refit, lambda: kept)
        clone = copy.copy(self)
        clone._scales = {leaf_name(path): x for (path, _), x in zip(named, scales, strict=True)}
        arrays = zip(*map(jax.tree.leaves, scales), strict=True)
        return clone, tuple(jax.tree.unflatten(layout, x) for x in arrays)

    def matrix_step(
        self, problem: LayerProblem, effort: Effort, dtype: np.dtype, is_sparse: bool
    ) -> tuple[jax.Array, Scales]:
        """The weights and their scales. If it `is_sparse`, the target's zeros stay."""
        size = int(self.group_size or problem.target.shape[1])
        return in_format(problem, effort, self.format.for_dtype(dtype), size, is_sparse)

    def has_joint_step(self, penalty: Penalty) -> bool:
        """On one side of a level at 0 the ℓ1 norm is linear, so it only moves the point."""
        return self.format.has_zero and isinstance(penalty, L1) and not is_centered(penalty)

    def require_zeros(self, budget: Budget, is_encoded: bool = False) -> None:
        """Floats whose scales can be recovered may have zeros beside their levels."""
        if (is_encoded or self.format.keeps_scales) and not self.format.has_zero:
            raise ValueError(
                f"{budget.name} needs weights of exactly 0, and the format {self.format.name} has "
                "no such level; use q4_0, int4 or the like"
            )

    def step_within(self, budget: Budget, point: PyTree, metric: PyTree) -> PyTree:
        """Fits the scales to what the budget would keep, then keeps what saves most as rounded."""

        def costs(x: PyTree) -> PyTree:
            return jax.tree.map(lambda x, v, h: h * squared_modulus(x - v), x, point, metric)

        own = jax.tree.leaves_with_path(self.select(point, point))
        budget = budget.beside({leaf_name(path): self.groups_in(x.shape, path) for path, x in own})
        kept = confine(budget, point, metric)
        of_kept = jax.tree.map(lambda x, h: jnp.where(x == 0, 0, h), kept, metric)
        return budget.keep_best(confine(self, point, of_kept), costs)

    def groups_in(self, shape: tuple[int, ...], path: KeyPath) -> Groups:
        if isinstance(self.axis, DefaultAxis):
            require_at_most_a_matrix(self.name, shape, path, "name them with axis=")
        axes = tuple(self.axes_in(shape, path))
        inputs = math.prod(shape[axis] for axis in axes)
        if self.group_size and inputs % self.group_size:
            what = f"quantized has group_size={self.group_size}, which does"
            common = math.gcd(inputs, self.group_size)
            remedy = f"give one that does, such as {common}" if common > 1 else "give no group_size"
            if self.format.group_size:
                what = f"{self.format.name} has blocks of {self.group_size}, which do"
                remedy = f"give a format that fits, of {', '.join(formats_for(inputs))}"
            raise ValueError(
                f"{what} not divide the {inputs} inputs of {the_leaf(path, shape)}; {remedy}, or "
                "leave that leaf out with mask="
            )
        return Groups(tuple(shape), axes, int(self.group_size or inputs))


@functools.cache  # it traces a search, which takes as long as the rest of a step
def _structure_of_scales(format: Format) -> Any:
    size = format.group_size or 2
    return jax.tree.structure(Groups((size,), (0,), size).scales_like(format, np.ones(size, "f4")))


def _searched(leaf: Leaf, _: jax.Array, form: LeafForm) -> jax.Array:
    def step(v: jax.Array, h: jax.Array) -> jax.Array:
        return form.nearest(v, form.groups.fit(form.format, v, h))

    # A group may span devices.
    return with_out_sharding(spec_of(leaf[0]), step, *leaf) if leaf[0].size else leaf[0]


@functools.partial(jax.jit, static_argnums=2)
def _rounded(v: jax.Array, scales: Scales, form: LeafForm) -> jax.Array:
    return with_out_sharding(spec_of(v), form.nearest, v, scales)


def quantized(
    bits: int | None = None,
    *,
    levels: int | None = None,
    format: str | Format | None = None,
    group_size: int | None = None,
    symmetric: bool = True,
    axis: int | tuple[int, ...] = FIRST_AXIS,
    layout: Layout | None = None,
    mask: Mask = None,
) -> Constraint:
    """Each group's weights are codes of a few bits under shared scales, as a format holds them.

    Given the scales, the step rounds. They come from a search for the least `Σ h·(v − x)²`, so a
    second search can move weights that are quantised already. With a `format`, an optimiser keeps
    them in its state, and refits them every few steps. With `bits` or `levels`, each step searches,
    and a scale has 8 significant bits or fewer, so that each weight is exact in its dtype.

    Updates are in at least float32; `optax.apply_updates` casts the sum back, and can miss a level
    by a rounding error. Beside a budget, the scales are fitted to the weights that the budget would
    keep. A convolution's groups run along its channels, tap by tap.

    Args:
        bits: from 2 to 8. The whole numbers lie within `±(2^(bits−1) − 1)`, so 2 is ternary.
        levels: from 2 to 256, in place of `bits`. 3 is `0, ±s`; 2 is `±s`; 4 is `±s, ±3s`.
        format: in place of those, one of ggml's types such as `"q4_0"`, or `"int4"`, `"int8"` or
            `"nf4"`, in any letter case. Or an `adaprox.extend.Format` of your own.
        group_size: give each run of this many inputs a scale. By default a group is the format's
            own, or else all the inputs of one output.
        symmetric: if False, the weights are `s·(q − q₀)`, with `q` and the group's `q₀` in
            `0 … 2^bits − 1`.
        axis: the axes of each leaf's inputs. A leaf of three axes or more needs it, or a layout.
        layout: from `adaprox.layout`, in place of `axis`. Only kernels are then quantised, and
            the tables that `mask` names.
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
    if format is None:
        format = EvenlySpaced(_levels(bits, levels, bool(symmetric)), bool(symmetric))
    elif bits is not None or levels is not None or not symmetric:
        raise ValueError("a format has its own levels: give quantized no bits, levels or symmetric")
    elif isinstance(format, str):
        format = format_named(format)
    elif not isinstance(format, Format):
        raise TypeError(f"format must be a name or an adaprox.extend.Format, got {format!r}")
    if format.group_size and group_size not in (None, format.group_size):
        raise ValueError(f"{format.name} has blocks of {format.group_size}, not of {group_size}")
    axes = axis_or_layout("quantized", axis, layout)
    return Quantized(format, format.group_size or group_size, axes, layout, mask)


def _levels(bits: int | None, levels: int | None, symmetric: bool) -> int:
    if isinstance(bits, str):
        raise TypeError(f"quantized takes a format by name: give format={bits!r}")
    if bits is not None and levels is None:
        if not isinstance(bits, Integral) or not 2 <= bits <= 8:
            raise ValueError(
                f"bits of quantized must be a Python integer from 2 to 8, got {bits!r}; "
                "for binary weights give levels=2, and for ternary ones levels=3"
            )
        return 2 ** int(bits) - symmetric
    if bits is not None or levels is None:
        raise ValueError('quantized takes one of bits=, levels= and format=, such as format="q4_0"')
    if not isinstance(levels, Integral) or not 2 <= levels <= 256:
        raise ValueError(
            f"levels of quantized must be a Python integer from 2 to 256, got {levels!r}"
        )
    return int(levels)
