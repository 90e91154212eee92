"""For each primitive, the axes whose places it keeps apart, and where they go in its results."""

from collections.abc import Iterable
from typing import Any, TypeAlias

from jax.extend.core import JaxprEqn

from adaprox.tracing.walker import shape_of

AxisMap: TypeAlias = dict[int, int]  # from an operand's axes to the results'

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp complex conj convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2
    expm1 floor fma ge gt imag integer_pow is_finite le lgamma log log1p log2 logistic lt max min
    mul name ne neg nextafter not one_minus_square or pow real reduce_precision rem reshard round
    rsqrt select_n sharding_constraint shift_left shift_right_arithmetic shift_right_logical sign
    sin sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
REDUCTIONS = frozenset(
    """argmax argmin pmax pmin psum reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum""".split()  # noqa: SIM905
)
ALONG_AXES = {  # the parameter that names them
    **dict.fromkeys(["cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum", "top_k"], "axis"),
    "rev": "dimensions",
    "sort": "dimension",
}
PARTITIONS = ("concatenate", "pad", "slice", "split")  # the axes that they map may change length


def axis_maps(equation: JaxprEqn) -> list[AxisMap] | None:
    """One for each operand. None if the primitive is not understood."""
    name, params = equation.primitive.name, equation.params
    shapes = list(map(shape_of, equation.invars))
    axes = range(len(shapes[0]) if shapes else 0)
    if name in ELEMENTWISE or name in ("concatenate", "split"):
        return [_in_place(range(len(shape))) for shape in shapes]
    if name in ALONG_AXES:
        along = params[ALONG_AXES[name]]
        return [_in_place(_without(axes, along if name == "rev" else [along]))] * len(shapes)
    if name in REDUCTIONS and len(shapes) == 1:
        return [_in_order(_without(axes, params["axes"]))]
    if name == "stack":
        placed = _without(range(len(axes) + 1), [params["axis"]])
        return [dict(enumerate(placed))] * len(shapes)
    if name in ("dot_general", "ragged_dot_general"):
        return _of_product(equation, shapes)
    if name == "gather":
        return _of_gather(equation, shapes)
    if name.startswith("scatter"):
        return _of_scatter(equation, shapes)
    if name == "dynamic_update_slice":
        filled = _in_place(a for a in axes if shapes[0][a] == shapes[1][a])
        return [filled, filled, *[{}] * (len(shapes) - 2)]
    first = _of_first_operand(name, params, shapes[0]) if shapes else None
    return None if first is None else [first, *[{}] * (len(shapes) - 1)]


def summed_axes(equation: JaxprEqn) -> Any:
    """Of a product's two sides."""
    return _dimension_numbers(equation)[0]


def _of_first_operand(name: str, params: Any, shape: tuple[int, ...]) -> AxisMap | None:
    axes = range(len(shape))
    match name:
        case "broadcast_in_dim":
            return dict(enumerate(params["broadcast_dimensions"]))
        case "transpose":
            return _in_order(params["permutation"])
        case "squeeze":
            return _in_order(_without(axes, params["dimensions"]))
        case "unstack":
            return _in_order(_without(axes, [params["axis"]]))
        case "slice":
            return _in_place(a for a in axes if not params["strides"] or params["strides"][a] == 1)
        case "dynamic_slice":
            return _in_place(a for a in axes if params["slice_sizes"][a] == shape[a])
        case "tile":
            return _in_place(a for a in axes if params["reps"][a] == 1)
        case "pad":
            return _in_place(a for a in axes if _only_lengthens(*params["padding_config"][a]))
        case "reduce_window_max" | "reduce_window_min" | "reduce_window_sum":
            spans = ("window_dimensions", "window_strides", "base_dilation")
            unpadded = (a for a in axes if tuple(params["padding"][a]) == (0, 0))
            return _in_place(a for a in unpadded if all(params[key][a] == 1 for key in spans))
    return None


def _only_lengthens(low: Any, high: Any, interior: Any) -> bool:
    return interior == 0 and all(isinstance(n, int) and n >= 0 for n in (low, high))


def _dimension_numbers(product: JaxprEqn) -> Any:
    ragged = product.params.get("ragged_dot_dimension_numbers")
    return ragged.dot_dimension_numbers if ragged else product.params["dimension_numbers"]


def _of_product(equation: JaxprEqn, shapes: list[tuple[int, ...]]) -> list[AxisMap] | None:
    summed, batch = _dimension_numbers(equation)
    ragged = equation.params.get("ragged_dot_dimension_numbers")
    rows, groups = (
        (ragged.lhs_ragged_dimensions, ragged.rhs_group_dimensions) if ragged else ((), ())
    )
    left = _without(range(len(shapes[0])), [*summed[0], *batch[0]])
    right = _without(range(len(shapes[1])), [*summed[1], *batch[1], *groups])
    if not set(rows) <= set(left):
        return None
    of_left = {a: b for a, b in _in_order([*batch[0], *left]).items() if a not in rows}
    of_right = _in_order(batch[1]) | _in_order(right, start=len(batch[0]) + len(left))
    return [of_left, of_right, *[{}] * (len(shapes) - 2)]


def _of_gather(equation: JaxprEqn, shapes: list[tuple[int, ...]]) -> list[AxisMap]:
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    batch = _without(range(len(shape_of(equation.outvars[0]))), numbers.offset_dims)
    of_indices = dict(enumerate(batch))
    dropped = [*numbers.collapsed_slice_dims, *numbers.operand_batching_dims]
    windows = zip(_without(range(len(sizes)), dropped), numbers.offset_dims, strict=True)
    whole = {a: b for a, b in windows if sizes[a] == shapes[0][a]}
    paired = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    return [whole | {a: of_indices[b] for a, b in paired}, of_indices]


def _of_scatter(equation: JaxprEqn, shapes: list[tuple[int, ...]]) -> list[AxisMap]:
    numbers, (target, _, updates) = equation.params["dimension_numbers"], shapes
    dropped = [*numbers.inserted_window_dims, *numbers.operand_batching_dims]
    windows = zip(numbers.update_window_dims, _without(range(len(target)), dropped), strict=True)
    whole = {a: b for a, b in windows if updates[a] == target[b]}
    return [_in_place(whole.values()), {}, whole]


def _without(axes: Iterable[int], others: Any) -> list[int]:
    return [axis for axis in axes if axis not in others]


def _in_place(axes: Iterable[int]) -> AxisMap:
    return {axis: axis for axis in axes}


def _in_order(axes: Iterable[int], start: int = 0) -> AxisMap:
    return {axis: place for place, axis in enumerate(axes, start)}
