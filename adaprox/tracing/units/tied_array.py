"""An array of a traced model, as far as its units go."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from adaprox.tracing.primitives import AxisMap, Rule
from adaprox.tracing.units.ties import Axis, LeafAxis

Zeroing: TypeAlias = frozenset[LeafAxis]
"""A unit's slice of an array is 0 if its slices along these are. Empty if that is not known."""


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
    rule: Rule, operands: Sequence[TiedArray], maps: list[AxisMap], axes: tuple[Axis, ...]
) -> TiedArray:
    """Weights are followed through casts, masks and sums, until they meet an activation."""
    is_activation = any(operand.is_activation for operand in operands)
    if rule.zero_if == "first":
        operands, maps = operands[:1], maps[:1]
    elif is_activation or not rule.zero_if:
        return TiedArray.plain(axes, is_activation)
    given = [
        {to: operand.zeroed_by[axis] for axis, to in axis_map.items()}
        for operand, axis_map in zip(operands, maps, strict=True)
    ]

    def zeroing(axis: int) -> Zeroing:
        each = [of_operand.get(axis, frozenset()) for of_operand in given]
        return of_all(list(filter(None, each)) if rule.zero_if == "any" else each)

    return TiedArray(axes, tuple(map(zeroing, range(len(axes)))), is_activation)
