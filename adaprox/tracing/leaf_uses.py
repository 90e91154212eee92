"""What a product, a convolution or a lookup says of the axes of a leaf that it reads."""

from collections.abc import Sequence
from typing import NamedTuple

from jax.extend.core import JaxprEqn

from adaprox.core.layout import Axes, Role
from adaprox.tracing.leaf_views import LeafView

PRODUCTS = ("dot_general", "ragged_dot_general", "conv_general_dilated")


class LeafUse(NamedTuple):
    """The leaf's axes that are in neither `inputs` nor `outputs` count layers."""

    leaf: int
    role: Role
    inputs: Axes
    outputs: Axes
    run_axis: int | None = None
    is_looked_up: bool = False  # it is a kernel that ids choose, as they do an expert's


def as_kernel(view: LeafView, equation: JaxprEqn, side: int) -> LeafUse | None:
    """The use of an operand of one of the `PRODUCTS`. None if the leaf merely scales a kernel."""
    params = equation.params
    if equation.primitive.name == "conv_general_dilated":
        _, channels, *taps = params["dimension_numbers"].rhs_spec
        return _use(view, [channels, *taps], [], view.leaf_axes([channels])) if side else None
    ragged = params.get("ragged_dot_dimension_numbers")
    summed, batch = ragged.dot_dimension_numbers if ragged else params["dimension_numbers"]
    experts = ragged.rhs_group_dimensions if ragged and side else ()
    return _use(view, summed[side], [*batch[side], *experts], view.leaf_axes(summed[side]))


def _use(
    view: LeafView, summed: Sequence[int], batch: Sequence[int], runs: list[int]
) -> LeafUse | None:
    free = [axis for axis in range(len(view.axes)) if axis not in (*summed, *batch)]
    inputs, outputs = (tuple(sorted(set(view.leaf_axes(axes)))) for axes in (summed, free))
    factors = (factor for axis in free for factor in view.axes[axis])
    is_broadcast = any(factor.leaf_axis is None and factor.length > 1 for factor in factors)
    if not inputs or (not outputs and (is_broadcast or view.is_looked_up)):
        return None
    return LeafUse(view.leaf, "kernel", inputs, outputs, max(runs or inputs), view.is_looked_up)


def as_table(view: LeafView, equation: JaxprEqn) -> LeafUse | None:
    """The use of a gather's operand. None if the gather takes a range, and not rows by ids."""
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    indexed = [axis for axis in numbers.start_index_map if sizes[axis] == 1]
    width = set(range(len(sizes))) - {*indexed, *numbers.operand_batching_dims}
    rows, columns = (tuple(sorted(set(view.leaf_axes(axes)))) for axes in (indexed, width))
    return LeafUse(view.leaf, "table", rows, columns) if rows else None
