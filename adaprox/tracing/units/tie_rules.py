"""Ties the axes of one equation's results to those of its operands."""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend.core import JaxprEqn

from adaprox.tracing.primitives import PASSING, AxisMap, PrimitiveRule, rule_of, sides_of
from adaprox.tracing.units.ties import Axes, Axis, DependencyGraph, TiedArray, Update, Zeroing
from adaprox.tracing.walker import name_of, shape_of

Tied = tuple[list[TiedArray], list[Axis]]  # the results, and the operands' axes that are mixed


def tie(ties: DependencyGraph, equation: JaxprEqn, operands: list[TiedArray]) -> Tied:
    name, params, rule = name_of(equation), equation.params, rule_of(equation)
    if rule.kind in PASSING:
        return operands, []
    results = [ties.new_axes(shape_of(atom)) for atom in equation.outvars]
    if name == "reshape" and params["dimensions"] is None and 0 not in params["new_sizes"]:
        return _reshape(ties, operands[0], results[0])
    if name == "conv_general_dilated" and params["batch_group_count"] == 1:
        return _convolution(ties, params, operands, results[0])
    if (maps := _kept_apart(equation)) is None:
        return _not_understood(ties, equation, operands, results)

    if name in ("concatenate", "dynamic_update_slice", "scatter"):
        ties.updates.append(Update(operands[0].axes, results[0]))
    is_partition = rule.kind == "partition"
    linked = _partition(ties, equation, operands, results, maps[0]) if is_partition else []
    mixed = []
    for operand, axis_map in zip(operands, maps, strict=True):
        for place, axis in enumerate(operand.axes):
            if place not in axis_map or place in linked:
                mixed.append(axis)
            else:
                for result in results:
                    ties.join(axis, result[axis_map[place]])
    explained = [operand.axes[place] for operand in operands for place in linked if operand.axes]
    if rule.kind == "product":
        explained += _product(ties, equation, operands, maps)
    reason = f"is mixed by {name}"
    ties.fix((axis for axis in mixed if axis not in explained), reason)
    if name != "broadcast_in_dim":
        reached = {place for axis_map in maps for place in axis_map.values()}
        ties.fix((a for axes in results for i, a in enumerate(axes) if i not in reached), reason)
    return [_result_of(rule, operands, maps, axes) for axes in results], mixed


def _kept_apart(equation: JaxprEqn) -> list[AxisMap] | None:
    """The maps, without the axes that are mixed, or broadcast from a single place."""
    rule = rule_of(equation)
    if (maps := rule.axes(equation)) is None:
        return None
    mixed, shape = set(rule.mixes(equation)), shape_of(equation.outvars[0])

    def is_kept(length: Any, to: int) -> bool:
        return to not in mixed and (length == shape[to] or rule.kind == "partition")

    pairs = zip(map(shape_of, equation.invars), maps, strict=True)
    return [{a: to for a, to in each.items() if is_kept(given[a], to)} for given, each in pairs]


def _not_understood(
    ties: DependencyGraph, equation: JaxprEqn, operands: list[TiedArray], results: list[Axes]
) -> Tied:
    name, mixed = name_of(equation), [axis for operand in operands for axis in operand.axes]
    reason = f"meets {name}, which is not understood"
    ties.fix(mixed, reason)
    if rule_of(equation).kind != "source":
        ties.fix(itertools.chain(*results), reason)
    if name == "iota":
        ties.constants.add(results[0][equation.params["dimension"]])
    is_activation = any(operand.is_activation for operand in operands)
    return [TiedArray.plain(axes, is_activation) for axes in results], mixed


def _partition(
    ties: DependencyGraph,
    equation: JaxprEqn,
    operands: list[TiedArray],
    results: list[Axes],
    kept: AxisMap,
) -> list[int]:
    """Links the axes that are cut up or put together, and says which those are."""
    name, params, given = equation.primitive.name, equation.params, operands[0].axes
    if name == "concatenate":
        along = params["dimension"]
        ties.concatenate(results[0][along], [operand.axes[along] for operand in operands])
        return [along]
    if name == "split":
        along = params["axis"]
        _take_apart(ties, given[along], [result[along] for result in results])
        return [along]
    [made] = results
    changed = [a for a in kept if ties.lengths[given[a]] != ties.lengths[made[a]]]
    for a in changed:
        if name == "pad":
            low, high = ties.new_axes(map(int, params["padding_config"][a][:2]))
            ties.concatenate(made[a], [low, given[a], high])
        else:
            rest = params["start_indices"][a], ties.lengths[given[a]] - params["limit_indices"][a]
            before, after = ties.new_axes(rest)
            _take_apart(ties, given[a], [made[a]], before, after)
    return changed


def _take_apart(ties: DependencyGraph, whole: Axis, taken: list[Axis], *around: Axis) -> None:
    """An axis that is indexed, as the 3 of a fused projection is, holds no units."""
    if all(ties.lengths[part] == 1 for part in taken):
        ties.fix([whole], "is taken apart one by one")
    ties.concatenate(whole, [*around[:1], *taken, *around[1:]])


def _product(
    ties: DependencyGraph, equation: JaxprEqn, operands: list[TiedArray], maps: list[AxisMap]
) -> list[Axis]:
    """The axes that it sums over with a kernel."""
    left, right = sides_of(equation)
    summed = left.summed, right.summed
    for a, b in zip(*summed, strict=True):
        ties.join(operands[0].axes[a], operands[1].axes[b])
    sides = [side for side in (1, 0) if operands[1 - side].is_activation]
    sides.sort(key=lambda side: operands[side].is_activation)  # a table's rows may be the input
    side = next((side for side in sides if any(operands[side].zeroed_by)), None)
    if side is None:
        ties.heads |= {operands[0].axes[a] for a in left.batch if left.summed}
        return []
    kernel, read = operands[side], []
    for pair in zip(*summed, strict=True):
        if kernel.zeroed_by[pair[side]]:
            ties.readers |= kernel.zeroed_by[pair[side]]
            read += [operands[0].axes[pair[0]], operands[1].axes[pair[1]]]
    for place, to in maps[side].items():
        if read and to not in maps[1 - side].values():
            ties.writers |= kernel.zeroed_by[place]
    return read


def _convolution(
    ties: DependencyGraph, params: Any, operands: list[TiedArray], result: Axes
) -> Tied:
    """With groups, a unit is a whole group: one channel, if the convolution is depthwise."""
    (image, kernel), numbers = operands, params["dimension_numbers"]
    batch, channels, *places = (image.axes[a] for a in numbers.lhs_spec)
    outputs, inputs, *taps = (kernel.axes[a] for a in numbers.rhs_spec)
    new_batch, new_channels, *new_places = (result[a] for a in numbers.out_spec)
    ties.join(batch, new_batch)
    ties.join(outputs, new_channels)
    ties.fix([*places, *taps, *new_places], "is mixed by a convolution's taps")
    written, read = (kernel.zeroed_by[a] for a in numbers.rhs_spec[:2])
    if image.is_activation:
        ties.writers |= written
    if (count := params["feature_group_count"]) == 1:
        ties.join(channels, inputs)
        if read and image.is_activation:
            ties.readers |= read
        else:
            ties.fix([channels], "is mixed by a convolution with no kernel")
    else:
        groups, within = ties.new_axes([count, ties.lengths[outputs] // count])
        ties.fix([inputs, within], "lies within a convolution's groups")
        ties.multiply(channels, [groups, inputs])
        ties.multiply(outputs, [groups, within])
    is_activation = image.is_activation or kernel.is_activation
    return [TiedArray.plain(result, is_activation)], [channels, inputs, *places, *taps]


def _reshape(ties: DependencyGraph, operand: TiedArray, result: Axes) -> Tied:
    zeroed_by, mixed = list(TiedArray.plain(result).zeroed_by), []
    shapes = ([ties.lengths[axis] for axis in axes] for axes in (operand.axes, result))
    for before, after in _regrouped(*shapes):
        sides = [operand.axes[a] for a in before], [result[a] for a in after]
        if not ties.regroup(*sides):
            whole = ties.new_axis(math.prod(ties.lengths[axis] for axis in sides[0]))
            for side in sides:
                ties.multiply(whole, side)
        for a in after:
            zeroed_by[a] = _of_all([operand.zeroed_by[b] for b in before])
        if len(before) > 1 or len(after) > 1:
            mixed += sides[0]
    return [TiedArray(result, tuple(zeroed_by), operand.is_activation)], mixed


def _regrouped(old: Sequence[Any], new: Sequence[Any]) -> Iterator[tuple[list[int], list[int]]]:
    """The shortest runs of axes that hold the same places, before and after a reshape."""
    sizes = [list(itertools.accumulate(shape, operator.mul)) for shape in (old, new)]
    before, after = ([a for a, n in enumerate(shape) if n != 1] for shape in (old, new))
    run = []
    for a in before:
        run.append(a)
        if matched := [i for i, b in enumerate(after, 1) if sizes[1][b] == sizes[0][a]]:
            yield run, after[: matched[0]]
            run, after = [], after[matched[0] :]


def _of_all(zeroings: Sequence[Zeroing]) -> Zeroing:
    """For a sum, or for slices that are put together."""
    return frozenset().union(*zeroings) if all(zeroings) else frozenset()


def _result_of(
    rule: PrimitiveRule, operands: Sequence[TiedArray], maps: list[AxisMap], axes: Axes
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
        return _of_all(list(filter(None, each)) if rule.zero_if == "any" else each)

    return TiedArray(axes, tuple(map(zeroing, range(len(axes)))), is_activation)
