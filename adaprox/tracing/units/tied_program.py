"""Follows the axes of a model's arrays through its calls, branches and loops."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from adaprox.tracing.control_flow import Flow, flow_of
from adaprox.tracing.units.tie_rules import tie
from adaprox.tracing.units.ties import Axes, DependencyGraph, Operand, TiedArray
from adaprox.tracing.walker import Program, opened, shape_of, variables_in, walk


class TiedEquation(NamedTuple):
    equation: JaxprEqn
    operands: list[TiedArray]
    results: list[TiedArray]
    flow: Flow | None = None
    inner: Sequence["TiedProgram"] = ()  # its bodies, and then its tests
    is_void: bool = False  # it makes, or only serves to make, arrays with no entries


class TiedProgram(NamedTuple):
    program: Program
    equations: list[TiedEquation]
    outputs: list[TiedArray]
    loops: Axes  # those of the scans that it runs in, from the outermost


def follow(
    ties: DependencyGraph, program: Program, inputs: Sequence[TiedArray], loops: Axes = ()
) -> TiedProgram:
    equations, void = [], _void_equations(program)

    def on_equation(equation: JaxprEqn, operands: list[TiedArray]) -> list[TiedArray]:
        if id(equation) in void:
            empty = [TiedArray.plain(ties.new_axes(shape_of(x))) for x in equation.outvars]
            equations.append(TiedEquation(equation, [], empty, is_void=True))
        elif (flow := flow_of(equation)) and flow.kind != "sealed":
            equations.append(_nested(ties, equation, flow, operands, loops))
        else:
            results, mixed = tie(ties, equation, operands)
            ties.operands += (Operand((*loops, *x.axes), tuple(mixed)) for x in operands if x.axes)
            equations.append(TiedEquation(equation, operands, results))
        return equations[-1].results

    def on_constant(value: Any) -> TiedArray:
        ties.constants.update(axes := ties.new_axes(np.shape(value)))
        return TiedArray.plain(axes)

    return TiedProgram(program, equations, walk(program, inputs, on_equation, on_constant), loops)


def _void_equations(program: Program) -> set[int]:
    """`jnp.pad` takes the edges of an axis that it does not pad, and repeats them 0 times."""
    jaxpr, void, idle = opened(program), set[int](), set[Any]()
    used = set(variables_in(jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        filled = {x for x in equation.outvars if 0 not in shape_of(x)}
        is_void = not (equation.effects or filled & used) and (not filled or filled & idle)
        void |= {id(equation)} if is_void else set()
        (idle if is_void else used).update(variables_in(equation.invars))
    return void


def _nested(
    ties: DependencyGraph, equation: JaxprEqn, flow: Flow, operands: list[TiedArray], loops: Axes
) -> TiedEquation:
    shared, carry, stacks = flow.split(operands)
    if flow.kind == "scan":
        loop = ties.new_axis(equation.params["length"])
        ties.fix([loop], "counts the steps of a scan")
        # What the steps share, or hand on, has the same units in all of them.
        ties.operands += (Operand((*loops, *x.axes), (loop,)) for x in (*shared, *carry))
        for stacked in stacks:
            ties.join(loop, stacked.axes[0])
        loops = *loops, loop
    carry = _as_activations(carry)
    slices = [TiedArray(x.axes[1:], x.zeroed_by[1:], x.is_activation) for x in stacks]
    given = [*shared, *carry, *slices]
    bodies = [follow(ties, each.program, each.inputs(given), loops) for each in flow.bodies]
    tests = [follow(ties, each.program, each.inputs(given), loops) for each in flow.tests]
    ends = bodies[0].outputs[flow.carried :]
    for body in bodies:
        _join(ties, carry + ends, body.outputs)
    for test in tests:  # under `vmap` it has the carry's leading axes
        _join(ties, carry, test.outputs * len(carry))
    if flow.kind == "scan":
        ends = [TiedArray.plain((loop, *y.axes), True) for y in ends]
    results = _as_activations(ends) if flow.kind == "cond" else carry + ends
    return TiedEquation(equation, operands, results, flow, bodies + tests)


def _as_activations(arrays: list[TiedArray]) -> list[TiedArray]:
    """Nothing is known of their zeros, since they may come from one of several places."""
    return [TiedArray.plain(x.axes, is_activation=True) for x in arrays]


def _join(ties: DependencyGraph, first: list[TiedArray], second: list[TiedArray]) -> None:
    for a, b in zip(first, second, strict=True):
        for pair in zip(a.axes, b.axes, strict=False):
            ties.join(*pair)
