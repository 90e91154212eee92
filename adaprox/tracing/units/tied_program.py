"""Follows the axes of a model's arrays through its calls, branches and loops."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from adaprox.tracing.units.tie_rules import tie
from adaprox.tracing.units.tied_array import TiedArray
from adaprox.tracing.units.ties import Axis, Operand, Ties
from adaprox.tracing.unread_operands import CALLS
from adaprox.tracing.walker import Program, called_by, scan_counts, walk

CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
ONE_FOR_EACH = ("device_put", "optimization_barrier")  # each result is its operand


class TiedEquation(NamedTuple):
    operands: list[TiedArray]
    results: list[TiedArray]
    inner: list["TiedProgram"]


class TiedProgram(NamedTuple):
    program: Program
    equations: list[TiedEquation]
    outputs: list[TiedArray]
    loops: tuple[Axis, ...]  # those of the scans that it runs in, from the outermost


Followed = tuple[list[TiedArray], list[TiedProgram]]  # an equation's results, and what it runs


def follow(
    ties: Ties, program: Program, inputs: Sequence[TiedArray], loops: tuple[Axis, ...] = ()
) -> TiedProgram:
    equations = []

    def on_equation(equation: JaxprEqn, operands: list[TiedArray]) -> list[TiedArray]:
        equations.append(TiedEquation(operands, *_follow(ties, equation, operands, loops)))
        return equations[-1].results

    def on_constant(value: Any) -> TiedArray:
        return TiedArray.plain(ties.new_axes(np.shape(value)))

    return TiedProgram(program, equations, walk(program, inputs, on_equation, on_constant), loops)


def _follow(
    ties: Ties, equation: JaxprEqn, operands: list[TiedArray], loops: tuple[Axis, ...]
) -> Followed:
    name = equation.primitive.name
    if name in (*CALLS, *CUSTOM_DERIVATIVES) and (called := called_by(equation)):
        inner = follow(ties, called, operands, loops)
        return inner.outputs, [inner]
    if name in ONE_FOR_EACH:
        return operands, []
    if control := {"cond": _cond, "scan": _scan, "while": _while}.get(name):
        return control(ties, equation, operands, loops)
    results, mixed = tie(ties, equation, operands)
    ties.operands += (Operand((*loops, *x.axes), tuple(mixed)) for x in operands if x.axes)
    return results, []


def _cond(
    ties: Ties, equation: JaxprEqn, operands: list[TiedArray], loops: tuple[Axis, ...]
) -> Followed:
    branches = [follow(ties, each, operands[1:], loops) for each in equation.params["branches"]]
    results = _as_activations(branches[0].outputs)
    for branch in branches[1:]:
        _join(ties, results, branch.outputs)
    return results, branches


def _while(
    ties: Ties, equation: JaxprEqn, operands: list[TiedArray], loops: tuple[Axis, ...]
) -> Followed:
    params = equation.params
    first, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = _as_activations(operands[start:])
    test = follow(ties, params["cond_jaxpr"], [*operands[:first], *carry], loops)
    body = follow(ties, params["body_jaxpr"], [*operands[first:start], *carry], loops)
    _join(ties, carry, body.outputs)
    return carry, [test, body]


def _scan(
    ties: Ties, equation: JaxprEqn, operands: list[TiedArray], loops: tuple[Axis, ...]
) -> Followed:
    (whole, carried), loop = scan_counts(equation), ties.new_axis(equation.params["length"])
    ties.fix([loop], "counts the steps of a scan")
    # What the steps share, or hand on, has the same units in all of them.
    ties.operands += (Operand((*loops, *x.axes), (loop,)) for x in operands[:whole])
    for stacked in operands[whole:]:
        ties.join(loop, stacked.axes[0])
    carry = _as_activations(operands[whole - carried : whole])
    slices = [TiedArray(x.axes[1:], x.zeroed_by[1:], x.is_activation) for x in operands[whole:]]
    inputs = [*operands[: whole - carried], *carry, *slices]
    body = follow(ties, equation.params["jaxpr"], inputs, (*loops, loop))
    _join(ties, carry, body.outputs[:carried])
    stacks = [TiedArray.plain((loop, *y.axes), True) for y in body.outputs[carried:]]
    return carry + stacks, [body]


def _as_activations(arrays: list[TiedArray]) -> list[TiedArray]:
    """Nothing is known of their zeros, since they may come from one of several places."""
    return [TiedArray.plain(x.axes, is_activation=True) for x in arrays]


def _join(ties: Ties, first: list[TiedArray], second: list[TiedArray]) -> None:
    for a, b in zip(first, second, strict=True):
        for pair in zip(a.axes, b.axes, strict=True):
            ties.join(*pair)
