"""A budget of whole units, each with its slices of every leaf that is tied to it."""

import copy
import functools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath

from adaprox.core.layout import Axes, Layout, Placement, UnitClass
from adaprox.core.masks import Mask, by_name, flags_of, leaf_name, some_of
from adaprox.core.precision import PyTree, squared_modulus
from adaprox.core.sharding import REPLICATED, resharded
from adaprox.core.validation import require_single_number, require_size
from adaprox.formats.groups import Groups
from adaprox.geometry.sets.budgets.budget import Budget
from adaprox.geometry.sets.budgets.budget_counts import Ramp, ramped_count
from adaprox.geometry.sets.budgets.unit_blocks import block_of, units_for
from adaprox.geometry.terms import Constraint
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.matrix_steps import Effort
from adaprox.solvers.full_metric.units import on_rows
from adaprox.solvers.reductions import SUM, reduce_together
from adaprox.solvers.top_k import best_blocks


class UnitCount(NamedTuple):
    """How many units each layer of a class keeps."""

    units: UnitClass
    keep: jax.Array
    multiple: int  # that `keep` is one of
    block: int  # they stay or go in runs of this many
    is_reordered: bool


class TopUnits(Budget):
    name = "top_units"
    counts_over = "units"
    _layout: Layout

    def __init__(
        self, keep: Any, layout: Layout, mask: Mask, ramp: Ramp, multiple_of: int | None
    ) -> None:
        super().__init__(keep, None, mask, None, layout, ramp)
        self.multiple_of, self._reorders = multiple_of, False
        self._groups: Mapping[str, Groups] = {}

    def classes_in(self, params: PyTree) -> list[UnitClass]:
        """Those that can be cut, and whose kernels the mask chooses."""
        flags = by_name(flags_of(self.mask, params, self.name))
        return [
            each
            for each in self._layout.units
            if each.can_be_cut and all(flags.get(name) for name in each.writers)
        ]

    def select(self, tree: PyTree, like: PyTree) -> PyTree:
        names, classes = by_name(self._layout.like(like)), self.classes_in(like)
        tied = {slices.leaf for each in classes for slices in each.slices}
        if self.mask is not None:
            for name, is_chosen in by_name(flags_of(self.mask, like, self.name)).items():
                if is_chosen and names[name].role in ("kernel", "table") and name not in tied:
                    raise ValueError(
                        f"the mask of top_units chooses {name!r}, but {self._why_whole(name)}"
                    )
        if names and not classes:
            raise ValueError(
                "top_units applies to no units: print the layout for the classes that can be cut, "
                "and see that the mask chooses all the kernels that make one"
            )
        if absent := [name for each in classes for name in each.readers if name not in names]:
            raise ValueError(
                f"top_units must zero the weights that read a unit, but is not given "
                f"{some_of(absent)}. Train those too, or give layout(..., exclude=) their names"
            )
        chosen = jax.tree.map_with_path(lambda path, _: leaf_name(path) in tied, like)
        return jax.tree.map(lambda is_tied, x: x if is_tied else None, chosen, tree)

    def matrix_step(self, problem: LayerProblem, effort: Effort, allowed: Any) -> Any:
        """`allowed` has the inputs that may be read."""
        return on_rows(problem, allowed)

    def _why_whole(self, name: str) -> str:
        made = [each for each in self._layout.units if name in each.writers]
        if others := [x for each in made if each.can_be_cut for x in each.writers if x != name]:
            return f"not all of {some_of(others)}, which make the same units. Choose those too"
        cause = f"their class {made[0].left_whole}" if made else "it makes none"
        return f"none of its units can be cut, as {cause}. Leave it out of the mask"

    def beside(self, groups: Mapping[str, Groups], reorders: bool = False) -> Self:
        """If it `reorders`, its caller moves the units that stay to the front afterwards."""
        clone = copy.copy(self)
        clone._groups, clone._reorders = groups, reorders
        return clone

    def spread(self, value: PyTree, like: PyTree) -> list[UnitCount]:
        """A share above 0 leaves a layer at least one unit, or one multiple."""

        @functools.cache
        def count(total: int, multiple: int) -> jax.Array:
            most = ramped_count(value, total, self.slack)
            whole = jnp.maximum(most // multiple, jnp.asarray(value > 0, int)) * multiple
            return jnp.where(most == total, total, jnp.minimum(whole, total))

        def of_class(units: UnitClass) -> UnitCount:
            multiple = block = block_of(units, self._groups)
            if self.multiple_of:
                multiple = units_for(self.multiple_of, units, self._layout)
                block = 1 if multiple % block else block
            is_reordered = self._reorders and units.is_in_leaves and block > 1
            own = count(units.count, multiple)
            return UnitCount(units, own, multiple, 1 if is_reordered else block, is_reordered)

        return list(map(of_class, self.classes_in(like)))

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        v, h = by_name(point), by_name(metric)
        alike: dict[Any, list[UnitCount]] = defaultdict(list)
        for each in self.keep:
            alike[each.units.layers, each.units.count, each.multiple, each.block].append(each)
        choices: list[tuple[UnitClass, Any]] = []
        for members in alike.values():  # one search serves them all
            classes, first = [each.units for each in members], members[0]
            score, size = jnp.stack([_sums(each, v, h) for each in classes], axis=1)
            choices += zip(classes, best_blocks(score, size, first.keep, first.block), strict=True)
        return only_units(point, choices)

    def pattern_axes(self, shape: tuple[int, ...], path: KeyPath) -> list[Axes]:
        classes = (each for each in self._layout.units if each.can_be_cut)
        places = (x.place for each in classes for x in each.slices if x.leaf == leaf_name(path))
        return list(dict.fromkeys((*place.layers, place.axis) for place in places))


def only_units(tree: PyTree, choices: list[tuple[UnitClass, Any]]) -> PyTree:
    """Zeroes every slice of the other units. Each class comes with flags by layer and unit."""
    v, flags = by_name(tree), defaultdict(list)
    for units, kept in choices:
        for slices in (slices for slices in units.slices if slices.leaf in v):
            flags[slices.leaf].append(slices.place.spread(kept, v[slices.leaf].ndim))

    def zeroed(path: KeyPath, x: jax.Array) -> jax.Array:
        return jnp.where(functools.reduce(jnp.logical_and, flags[leaf_name(path)]), x, 0)

    return jax.tree.map_with_path(zeroed, tree)


def _sums(units: UnitClass, v: dict[str, Any], h: dict[str, Any]) -> jax.Array:
    """`Σ h·v²` and `Σ v²`, by layer and unit."""
    present = (slices for slices in units.slices if slices.leaf in v)
    return functools.reduce(jnp.add, (_in_leaf(v[x.leaf], h[x.leaf], x.place) for x in present))


@functools.partial(jax.jit, static_argnums=2)  # so that like leaves are traced once
def _in_leaf(v: jax.Array, h: jax.Array, place: Placement) -> jax.Array:
    squares, h = jax.lax.stop_gradient((squared_modulus(v), h))
    sums = reduce_together([h * squares, squares], [SUM, SUM], place.across(v.ndim))
    return jnp.stack([place.totals(resharded(REPLICATED, x)) for x in sums])


def top_units(
    keep: Any,
    layout: Layout,
    *,
    mask: Mask = None,
    ramp: Ramp = None,
    multiple_of: int | None = None,
) -> Constraint:
    """At most `keep` of each layer's hidden units, channels or heads, for `adaprox.shrink`.

    A unit's score is `Σ h·v²` over all its slices: of the kernels that make it and read it, and of
    its biases and scales. The best stay, and every slice of the others is set to 0. Where two
    classes share a kernel, each is ranked as if the other stayed whole.

    Args:
        keep: a count (an int), a share (a float), or a schedule of a share. A share is rounded
            down, but not to 0.
        layout: from `adaprox.layout`. It lists the classes of units, and those that are left whole.
        mask: as in `l1`. A class is pruned if the mask chooses all the kernels that make it.
            A mask that chooses a kernel or a table which would stay whole is refused.
        ramp: as in `top_k`.
        multiple_of: round the count down, but not to 0, so that the kernels that read the units
            keep a multiple of this many inputs. Beside a `quantized`, it is by default the size of
            that one's groups, and units then go in whole groups. With 1, they go one by one.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> params = {"up": jnp.array([[1.0, 2.0]]), "down": jnp.array([[3.0], [1.0]])}
        >>> def apply(params, x):
        ...     return jnp.tanh(x @ params["up"]) @ params["down"]
        >>> layout = adaprox.layout(apply, params, jnp.ones(1))
        >>> print(adaprox.prox(params, 1.0, constraint=adaprox.top_units(1, layout))["up"])
        [[1. 0.]]
    """
    if layout is None:
        raise TypeError("top_units needs adaprox.layout(apply, params, *inputs), to find the units")
    require_single_number(**{"keep of top_units": keep})
    if multiple_of is not None:
        require_size(**{"multiple_of of top_units": multiple_of})
    return TopUnits(keep, layout, mask, ramp, multiple_of)
