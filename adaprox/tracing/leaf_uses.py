"""What a product, a convolution or a lookup says of the axes of a leaf that it reads."""

from typing import NamedTuple

from jax.extend.core import JaxprEqn

from adaprox.core.layout import Axes, Role
from adaprox.tracing.leaf_views import LeafView
from adaprox.tracing.primitives import sides_of


class LeafUse(NamedTuple):
    """The leaf's axes that are in neither `inputs` nor `outputs` count layers."""

    leaf: int
    role: Role
    inputs: Axes
    outputs: Axes
    run_axis: int | None = None
    is_looked_up: bool = False  # it is a kernel that ids choose, as they do an expert's


def as_kernel(view: LeafView, equation: JaxprEqn, side: int) -> LeafUse | None:
    """The use of an operand of a product. None if the leaf merely scales a kernel."""
    if equation.primitive.name != "conv_general_dilated":
        summed, _, _, free = sides_of(equation)[side]
        runs = view.leaf_axes(summed)
    elif side:
        output, *summed = equation.params["dimension_numbers"].rhs_spec
        free, runs = [output], view.leaf_axes(summed[:1])
    else:
        return None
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
