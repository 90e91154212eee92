"""Finds the arrays that a loop or a branch is given, and at most hands back."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from jax.extend.core import JaxprEqn

from adaprox.tracing.walker import Program, called_by, scan_counts, walk

CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat", "remat2")
Marks: TypeAlias = list[Any]  # for each array a mark, or None if it is of no interest


class _IsRead(Exception):
    pass


def passed_along(equation: JaxprEqn, operands: Marks) -> Marks | None:
    """Which marked operand each result is. None if anything else is done with one."""
    try:
        return _results(equation, operands)
    except _IsRead:
        return None


def _follow(program: Program, inputs: Sequence[Any]) -> Marks:
    return walk(program, inputs, _results, lambda constant: None)


def _results(equation: JaxprEqn, operands: Marks) -> Marks:
    name, params = equation.primitive.name, equation.params
    if not any(operands):
        return [None] * len(equation.outvars)
    if name in CALLS and (inner := called_by(equation)):
        return _follow(inner, operands)
    if name == "cond":
        return _agreed(*(_follow(branch, operands[1:]) for branch in params["branches"]))
    if name == "while":
        first, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        _follow(params["cond_jaxpr"], [*operands[:first], *operands[start:]])
        return _agreed(operands[start:], _follow(params["body_jaxpr"], operands[first:]))
    if name == "scan":
        whole, carried = scan_counts(equation)
        ends = _follow(params["jaxpr"], operands)
        if not any([*operands[whole:], *ends[carried:]]):
            return _agreed(operands[whole - carried : whole], ends[:carried]) + ends[carried:]
    raise _IsRead


def _agreed(first: Marks, *others: Marks) -> Marks:
    if any(other != first for other in others):
        raise _IsRead
    return first
