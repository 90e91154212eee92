"""Evaluates a traced model with its axes cut."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from adaprox.tracing.units.axis_maps import ELEMENTWISE
from adaprox.tracing.units.cut import Cut, Steps, resized
from adaprox.tracing.units.tied_array import TiedArray
from adaprox.tracing.units.tied_program import CUSTOM_DERIVATIVES, TiedEquation, TiedProgram
from adaprox.tracing.unread_operands import CALLS
from adaprox.tracing.walker import bind, primitives_in, scan_counts, walk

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
        if not any(cut.shortens(x.axes) for x in (*own.operands, *own.results)):
            return bind(equation, operands)
        operands = shortened(operands, own.operands)
        if equation.primitive.name in CUSTOM_DERIVATIVES:
            return _with_own_derivative(cut, equation, own, operands, steps)
        if own.inner:
            return _run_inner(cut, equation, own, operands, counters)
        return bind(equation, operands, **_lengths(cut, equation, own))

    return shortened(walk(tied.program, inputs, on_equation, lambda x: x), tied.outputs)


def _lengths(cut: Cut, equation: JaxprEqn, own: TiedEquation) -> dict[str, Any]:
    """Those of the equation's parameters that count places."""
    params, made = equation.params, own.results[0].axes if own.results else ()
    given = own.operands[0].axes if own.operands else ()
    match equation.primitive.name:
        case "broadcast_in_dim":
            return {"shape": cut.shape(made)}
        case "reshape":
            return {"new_sizes": cut.shape(made)}
        case "split":
            return {"sizes": tuple(cut.shape(x.axes)[params["axis"]] for x in own.results)}
        case "slice":
            ends = ("start_indices", "limit_indices")
            return {end: tuple(map(cut.count_before, given, params[end])) for end in ends}
        case "dynamic_slice" | "gather":
            return {"slice_sizes": tuple(map(cut.count_before, given, params["slice_sizes"]))}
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


def _run_inner(
    cut: Cut, equation: JaxprEqn, own: TiedEquation, operands: Arrays, counters: Arrays
) -> Arrays:
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        return _scan(cut, equation, own.inner[0], operands, counters)
    inner = [functools.partial(evaluate, cut, each, counters=counters) for each in own.inner]
    if name == "cond":
        return jax.lax.switch(operands[0], inner, operands[1:])
    if name == "while":
        first, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: inner[0]([*operands[:first], *carry])[0],
            lambda carry: inner[1]([*operands[first:start], *carry]),
            list(operands[start:]),
        )
    if "policy" in params:
        remat = jax.checkpoint(inner[0], policy=params["policy"], prevent_cse=params["prevent_cse"])
        return remat(operands)
    return inner[0](operands)


def _scan(
    cut: Cut, equation: JaxprEqn, body: TiedProgram, operands: Arrays, counters: Arrays
) -> Arrays:
    whole, carried = scan_counts(equation)

    def step(carry: list[Any], sliced: tuple[jax.Array, Arrays]) -> tuple[list[Any], Arrays]:
        counter, slices = sliced
        inputs = [*operands[: whole - carried], *carry, *slices]
        ends = evaluate(cut, body, inputs, [*counters, counter])
        return ends[:carried], ends[carried:]

    options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
    stacks = jnp.arange(options["length"]), operands[whole:]
    carry, stacked = jax.lax.scan(step, list(operands[whole - carried : whole]), stacks, **options)
    return [*carry, *stacked]


def _with_own_derivative(
    cut: Cut, equation: JaxprEqn, own: TiedEquation, operands: Arrays, steps: Steps
) -> Arrays:
    """A custom rule is bound to the whole shapes, so the derivative goes by way of those."""
    [inner], counters = own.inner, [counter for _, counter in steps]
    is_elementwise = _is_elementwise(inner)

    @jax.custom_jvp
    def small(operands: Arrays, counters: Arrays) -> Arrays:
        return evaluate(cut, inner, operands, counters)

    def by_way_of_whole(counters: Arrays, *operands: Any) -> Arrays:
        now = list(zip(inner.loops, counters, strict=True))

        # To an element-wise function any places will do, and XLA sees through the first ones.
        def lengthened(x: Any, like: TiedArray) -> Any:
            whole = cut.whole_shape(like.axes)
            return resized(x, whole) if is_elementwise else cut.lengthen(x, like.axes, now)

        def shortened(x: Any, like: TiedArray) -> Any:
            short = cut.shape(like.axes)
            return resized(x, short) if is_elementwise else cut.shorten(x, like.axes, now)

        results = bind(equation, list(map(lengthened, operands, own.operands)))
        return list(map(shortened, results, own.results))

    @small.defjvp
    def derivative(primals: Any, tangents: Any) -> Any:
        function = functools.partial(by_way_of_whole, primals[1])
        return small(*primals), jax.jvp(function, list(primals[0]), list(tangents[0]))[1]

    return small(list(operands), counters)


def _is_elementwise(tied: TiedProgram) -> bool:
    allowed = {*ELEMENTWISE, *CALLS, *CUSTOM_DERIVATIVES, "broadcast_in_dim"}
    return set(primitives_in(tied.program)) <= allowed and not _has_constants(tied)


def _has_constants(tied: TiedProgram) -> bool:
    inner = itertools.chain.from_iterable(each.inner for each in tied.equations)
    return bool(getattr(tied.program, "consts", ())) or any(map(_has_constants, inner))
