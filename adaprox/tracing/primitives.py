"""The table of primitives: what each does with its operands' entries, and where their axes go."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from jax.extend.core import JaxprEqn

from adaprox.tracing.walker import name_of, shape_of

AxisMap: TypeAlias = dict[int, int]  # from an operand's axes to the results'
Kind: TypeAlias = Literal[
    "identity",  # each result is its operand
    "cast",  # the same, but for its type, its rounding or its gradient
    "elementwise",
    "move",  # each entry of a result is an operand's
    "partition",  # a move that cuts axes into ranges, or puts ranges together
    "product",
    "mixing",  # along some axes
    "source",  # its result can be made whole and then cut, as a dropout's mask is
    "unknown",
]
PASSING, MOVING = ("identity", "cast"), ("move", "partition")


def _in_place(equation: JaxprEqn) -> list[AxisMap]:
    return [_in_order(_axes_of(atom)) for atom in equation.invars]


class PrimitiveRule(NamedTuple):
    """`axes` gives a map for each operand, or None if the axes cannot be followed one by one."""

    kind: Kind
    axes: Callable[[JaxprEqn], list[AxisMap] | None] = _in_place
    mixes: Callable[[JaxprEqn], Iterable[int]] = lambda _: ()  # axes that it mixes at one length
    zero_if: Literal["first", "all", "any"] | None = None  # of its operands are 0, a result is


class Side(NamedTuple):
    """The axes of one side of a matrix product."""

    summed: Sequence[int]
    batch: Sequence[int]
    groups: Sequence[int]  # of a ragged product's right side, which the rows choose among
    free: Sequence[int]


def sides_of(product: JaxprEqn) -> list[Side]:
    ragged = product.params.get("ragged_dot_dimension_numbers")
    numbers = ragged.dot_dimension_numbers if ragged else product.params["dimension_numbers"]
    groups = (), ragged.rhs_group_dimensions if ragged else ()
    return [
        Side(summed, batch, own, _without(_axes_of(atom), [*summed, *batch, *own]))
        for atom, summed, batch, own in zip(product.invars, *numbers, groups, strict=False)
    ]


def _axes_of(atom: Any) -> range:
    return range(len(shape_of(atom)))


def _without(axes: Iterable[int], others: Any) -> list[int]:
    return [axis for axis in axes if axis not in np.array(others, object)]


def _in_order(axes: Iterable[int], start: int = 0) -> AxisMap:
    return {axis: place for place, axis in enumerate(axes, start)}


def _dropping(key: str) -> Callable[[JaxprEqn], list[AxisMap]]:
    return lambda e: [_in_order(_without(_axes_of(atom), e.params[key])) for atom in e.invars]


def _of_broadcast(equation: JaxprEqn) -> list[AxisMap]:
    return [dict(enumerate(equation.params["broadcast_dimensions"]))]


def _of_stack(equation: JaxprEqn) -> list[AxisMap]:
    placed = _without(_axes_of(equation.outvars[0]), equation.params["axis"])
    return [dict(enumerate(placed))] * len(equation.invars)


def _of_product(equation: JaxprEqn) -> list[AxisMap] | None:
    left, right = sides_of(equation)
    of_left = _in_order([*left.batch, *left.free])
    of_right = _in_order(right.batch) | _in_order(right.free, start=len(of_left))
    if not (ragged := equation.params.get("ragged_dot_dimension_numbers")):
        return [of_left, of_right]
    rows = ragged.lhs_ragged_dimensions
    of_left = {axis: to for axis, to in of_left.items() if axis not in rows}
    return [of_left, of_right, {}] if set(rows) <= set(left.free) else None


def _of_gather(equation: JaxprEqn) -> list[AxisMap]:
    numbers = equation.params["dimension_numbers"]
    of_indices = dict(enumerate(_without(_axes_of(equation.outvars[0]), numbers.offset_dims)))
    dropped = [*numbers.collapsed_slice_dims, *numbers.operand_batching_dims]
    windows = zip(_without(_axes_of(equation.invars[0]), dropped), numbers.offset_dims, strict=True)
    paired = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    return [dict(windows) | {a: of_indices[b] for a, b in paired}, of_indices]


def _of_scatter(equation: JaxprEqn) -> list[AxisMap]:
    numbers, target = equation.params["dimension_numbers"], _axes_of(equation.invars[0])
    windows = _without(target, [*numbers.inserted_window_dims, *numbers.operand_batching_dims])
    return [_in_order(target), {}, dict(zip(numbers.update_window_dims, windows, strict=True))]


def _along(key: str) -> Callable[[JaxprEqn], list[int]]:
    return lambda equation: np.ravel(equation.params[key]).tolist()


def _partly_written(equation: JaxprEqn) -> list[int]:
    """The target's axes that the updates do not span."""
    updates, maps = (2, _of_scatter) if "dimension_numbers" in equation.params else (1, _in_place)
    target, given = shape_of(equation.invars[0]), shape_of(equation.invars[updates])
    spanned = [to for axis, to in maps(equation)[updates].items() if given[axis] == target[to]]
    return _without(range(len(target)), spanned)


def _strided(equation: JaxprEqn) -> list[int]:
    return [axis for axis, stride in enumerate(equation.params["strides"] or ()) if stride != 1]


def _not_only_lengthened(equation: JaxprEqn) -> Iterable[int]:
    for axis, (*ends, interior) in enumerate(equation.params["padding_config"]):
        if interior != 0 or not all(isinstance(n, int | np.integer) and n >= 0 for n in ends):
            yield axis


def _windowed(equation: JaxprEqn) -> Iterable[int]:
    spans = [equation.params[k] for k in ("window_dimensions", "window_strides", "base_dilation")]
    for axis, padding in enumerate(equation.params["padding"]):
        if tuple(padding) != (0, 0) or any(span[axis] != 1 for span in spans):
            yield axis


def _not_followed(equation: JaxprEqn) -> None:
    return None


_TABLE = {
    """CheckpointName copy device_put name optimization_barrier reshard
    sharding_constraint""": PrimitiveRule("identity"),
    "convert_element_type pvary reduce_precision stop_gradient": PrimitiveRule("cast"),
    """abs acos acosh and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp complex
    conj cos cosh digamma eq erf erf_inv erfc exp exp2 expm1 floor fma ge gt imag integer_pow
    is_finite le lgamma log log1p log2 logistic lt max min ne nextafter not one_minus_square or pow
    real rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin
    sinh sqrt square tan tanh xor""": PrimitiveRule("elementwise"),
    "add add_any sub": PrimitiveRule("elementwise", zero_if="all"),
    "mul": PrimitiveRule("elementwise", zero_if="any"),
    "div neg": PrimitiveRule("elementwise", zero_if="first"),
    "broadcast_in_dim": PrimitiveRule("move", _of_broadcast, zero_if="first"),
    "transpose": PrimitiveRule(
        "move", lambda e: [_in_order(e.params["permutation"])], zero_if="first"
    ),
    "squeeze": PrimitiveRule("move", _dropping("dimensions"), zero_if="first"),
    "unstack": PrimitiveRule("move", _dropping("axis"), zero_if="first"),
    "stack": PrimitiveRule("move", _of_stack, zero_if="all"),
    "reshape": PrimitiveRule("move", _not_followed),
    "rev": PrimitiveRule("move", mixes=_along("dimensions"), zero_if="first"),
    "dynamic_slice tile": PrimitiveRule("move", zero_if="first"),
    "gather": PrimitiveRule("move", _of_gather, zero_if="first"),
    "concatenate": PrimitiveRule("partition", zero_if="all"),
    "split": PrimitiveRule("partition", zero_if="first"),
    "slice": PrimitiveRule("partition", mixes=_strided, zero_if="first"),
    "pad": PrimitiveRule("partition", mixes=_not_only_lengthened),
    "dot_general": PrimitiveRule("product", _of_product, zero_if="any"),
    "ragged_dot_general": PrimitiveRule("product", _of_product),
    "conv_general_dilated scaled_dot": PrimitiveRule("product", _not_followed),
    """argmax argmin pmax pmin psum reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum""": PrimitiveRule("mixing", _dropping("axes")),
    "cumlogsumexp cummax cummin cumprod cumsum top_k": PrimitiveRule(
        "mixing", mixes=_along("axis")
    ),
    "sort": PrimitiveRule("mixing", mixes=_along("dimension")),
    "all_gather": PrimitiveRule("mixing", lambda e: _in_place(e) if e.params["tiled"] else None),
    "dynamic_update_slice": PrimitiveRule("mixing", mixes=_partly_written),
    """scatter scatter-add scatter-max scatter-min scatter-mul
    scatter-sub""": PrimitiveRule("mixing", _of_scatter, _partly_written),
    "reduce_window_max reduce_window_min reduce_window_sum": PrimitiveRule(
        "mixing", mixes=_windowed
    ),
    "bitcast_convert_type iota random_bits": PrimitiveRule("source", _not_followed),
}
RULES = {name: rule for names, rule in _TABLE.items() for name in names.split()}


def rule_of(equation: JaxprEqn) -> PrimitiveRule:
    return RULES.get(name_of(equation), PrimitiveRule("unknown", _not_followed))
