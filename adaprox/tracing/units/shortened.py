"""Evaluates a traced model with its axes cut."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import JaxprEqn

from adaprox.core.sharding import evenly, resharded
from adaprox.tracing.control_flow import Flow, rebuilt
from adaprox.tracing.primitives import PASSING, rule_of
from adaprox.tracing.units.cut import Cut, Steps, resized
from adaprox.tracing.units.tied_program import TiedEquation, TiedProgram
from adaprox.tracing.units.ties import TiedArray
from adaprox.tracing.walker import bind, dtype_of, name_of, params_of, walk

Arrays = Sequence[Any]


def evaluate(cut: Cut, tied: TiedProgram, inputs: Arrays, counters: Arrays = ()) -> list[Any]:
    """The outputs, on the shorter axes. `counters` are the steps that the scans around it are at.

    An array that comes whole, as a constant or a dropout's bits do, is cut where it is used.
    """
    equations, steps = iter(tied.equations), list(zip(tied.loops, counters, strict=True))

    def shortened(arrays: Arrays, like: list[TiedArray]) -> list[Any]:
        return [cut.shorten(x, each.axes, steps) for x, each in zip(arrays, like, strict=True)]

    def on_equation(equation: JaxprEqn, operands: list[Any]) -> Arrays:
        own = next(equations)
        if own.is_void:
            types = zip(own.results, equation.outvars, strict=True)
            return [jnp.zeros(cut.shape(x.axes), dtype_of(atom)) for x, atom in types]
        if not any(cut.shortens(x.axes) for x in (*own.operands, *own.results)):
            return bind(equation, operands)
        operands = shortened(operands, own.operands)
        if own.flow and own.flow.kind == "custom":
            return _with_own_derivative(cut, own, operands, steps)
        if own.flow:
            return _nested(cut, own, own.flow, operands, counters)
        if name_of(equation) == "CheckpointName":  # it is bound to the whole shape
            return [checkpoint_name(operands[0], params_of(equation)["name"])]
        return bind(equation, operands, **_lengths(cut, own), **_shardings(cut, own))

    return shortened(walk(tied.program, inputs, on_equation, lambda x: x), tied.outputs)


def _shardings(cut: Cut, own: TiedEquation) -> dict[str, Any]:
    params, shares = own.equation.params, [cut.shares(x.axes) for x in own.results]
    if "devices" in params:
        return {key: tuple(map(evenly, params[key], shares)) for key in ("devices", "srcs")}
    return {key: evenly(x, shares[0]) for key, x in params.items() if key.endswith("sharding")}


def _lengths(cut: Cut, own: TiedEquation) -> dict[str, Any]:
    """Those of the equation's parameters that count places."""
    params, made = own.equation.params, own.results[0].axes if own.results else ()
    given = own.operands[0].axes if own.operands else ()
    match name_of(own.equation):
        case "broadcast_in_dim":
            return {"shape": cut.shape(made)}
        case "reshape":
            return {"new_sizes": cut.shape(made)}
        case "split":
            return {"sizes": tuple(cut.shape(x.axes)[params["axis"]] for x in own.results)}
        case "slice":
            ends = ("start_indices", "limit_indices")
            return {end: tuple(map(cut.count_before, given, params[end])) for end in ends}
        case "dynamic_slice" | "gather":  # along an axis that is cut, it takes all or is batched
            sizes = zip(given, params["slice_sizes"], strict=True)
            return {"slice_sizes": tuple(cut.count_before(a, n) if n != 1 else 1 for a, n in sizes)}
        case "pad":
            sides = zip(given, made, params["padding_config"], strict=True)
            return {"padding_config": tuple(_padding(cut, *each) for each in sides)}
        case "conv_general_dilated":
            numbers, kernel = params["dimension_numbers"], own.operands[1].axes
            axes = given[numbers.lhs_spec[1]], kernel[numbers.rhs_spec[1]]
            channels, in_a_group = cut.shape(axes)
            return {"feature_group_count": channels // in_a_group}
    return {}


def _padding(cut: Cut, given: int, made: int, padding: tuple[int, ...]) -> tuple[int, ...]:
    if not cut.shortens([made]):
        return padding
    low, (before, after) = cut.count_before(made, padding[0]), cut.shape([given, made])
    return low, after - before - low, 0


def _nested(cut: Cut, own: TiedEquation, flow: Flow, given: list[Any], counters: Arrays) -> Arrays:
    shared, bodies = flow.split(given)[0], [*flow.bodies, *flow.tests]

    def run(i: int, rest: Arrays = (), *step: Any) -> list[Any]:
        return evaluate(cut, own.inner[i], bodies[i].inputs([*shared, *rest]), [*counters, *step])

    return rebuilt(own.equation, flow, run, given)


def _with_own_derivative(cut: Cut, own: TiedEquation, operands: Arrays, steps: Steps) -> Arrays:
    """A custom rule is bound to the whole shapes, so the derivative goes by way of those."""
    [inner], counters = own.inner, [counter for _, counter in steps]
    is_elementwise = _is_elementwise(inner)

    @jax.custom_jvp
    def small(operands: Arrays, counters: Arrays) -> Arrays:
        return evaluate(cut, inner, operands, counters)

    def by_way_of_whole(counters: Arrays, *operands: Any) -> Arrays:
        now = list(zip(inner.loops, counters, strict=True))

        # To an element-wise function any places will do, and XLA sees through the first ones.
        def lengthened(x: Any, like: TiedArray, atom: Any) -> Any:
            whole = cut.whole_shape(like.axes)
            x = resized(x, whole) if is_elementwise else cut.lengthen(x, like.axes, now)
            return resharded(atom.aval.sharding.spec, x)

        def shortened(x: Any, like: TiedArray, atom: Any) -> Any:
            short = cut.shape(like.axes)
            x = resized(x, short) if is_elementwise else cut.shorten(x, like.axes, now)
            return resharded(evenly(atom.aval.sharding, cut.shares(like.axes)).spec, x)

        wholes = list(map(lengthened, operands, own.operands, own.equation.invars))
        return list(map(shortened, bind(own.equation, wholes), own.results, own.equation.outvars))

    @small.defjvp
    def derivative(primals: Any, tangents: Any) -> Any:
        function = functools.partial(by_way_of_whole, primals[1])
        return small(*primals), jax.linearize(function, *primals[0])[1](*tangents[0])

    return small(list(operands), counters)


def _is_elementwise(tied: TiedProgram) -> bool:
    def holds(own: TiedEquation) -> bool:
        if own.flow or name_of(own.equation) == "broadcast_in_dim":
            return all(map(_is_elementwise, own.inner))
        return rule_of(own.equation).kind in (*PASSING, "elementwise")

    return not getattr(tied.program, "consts", ()) and all(map(holds, tied.equations))
