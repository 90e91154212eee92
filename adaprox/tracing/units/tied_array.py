"""An array of a traced model, as far as its units go."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from adaprox.tracing.units.axis_maps import AxisMap
from adaprox.tracing.units.ties import Axis, LeafAxis

Zeroing: TypeAlias = frozenset[LeafAxis]
"""A unit's slice of an array is 0 if its slices along these are. Empty if that is not known."""

_ZERO_IF_FIRST_IS = frozenset(
    """broadcast_in_dim convert_element_type copy div dynamic_slice gather name neg reduce_precision
    reshard rev sharding_constraint slice split squeeze stop_gradient transpose
    unstack""".split()  # noqa: SIM905
)
_ZERO_IF_ALL_ARE = ("add", "add_any", "concatenate", "stack", "sub")
_ZERO_IF_ANY_IS = ("dot_general", "mul")


class TiedArray(NamedTuple):
    axes: tuple[Axis, ...]
    zeroed_by: tuple[Zeroing, ...]  # for each axis
    is_activation: bool

    @classmethod
    def plain(cls, axes: tuple[Axis, ...], is_activation: bool = False) -> "TiedArray":
        return cls(axes, (frozenset(),) * len(axes), is_activation)


def of_all(zeroings: Sequence[Zeroing]) -> Zeroing:
    """For a sum, or for slices that are put together."""
    return frozenset().union(*zeroings) if all(zeroings) else frozenset()


def result_of(
    primitive: str, operands: Sequence[TiedArray], maps: list[AxisMap], axes: tuple[Axis, ...]
) -> TiedArray:
    """Weights are followed through casts, masks and sums, until they meet an activation."""
    is_activation = any(operand.is_activation for operand in operands)
    if primitive in _ZERO_IF_FIRST_IS:
        operands, maps = operands[:1], maps[:1]
    elif is_activation or primitive not in (*_ZERO_IF_ALL_ARE, *_ZERO_IF_ANY_IS):
        return TiedArray.plain(axes, is_activation)
    given = [
        {to: operand.zeroed_by[axis] for axis, to in axis_map.items()}
        for operand, axis_map in zip(operands, maps, strict=True)
    ]

    def zeroing(axis: int) -> Zeroing:
        each = [of_operand.get(axis, frozenset()) for of_operand in given]
        return of_all(list(filter(None, each)) if primitive in _ZERO_IF_ANY_IS else each)

    return TiedArray(axes, tuple(map(zeroing, range(len(axes)))), is_activation)
