"""Compiles each distinct program once, so that a model's identical layers share theirs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from adaprox.tracing.walker import bind, opened, shape_of, walk

# What is called back, or passed in as a constant, does not show in a program's text.
HIDDEN_PARTS = "callback", "jax.const"


class SharedPrograms:
    """A program's constants, and the layers that it takes from stacks, become its arguments."""

    def __init__(self) -> None:
        self._by_text: dict[str, Callable[..., Any]] = {}

    def of(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`jax.jit(function)`, for arguments that always have the shapes of the first call's."""
        compiled = None

        def call(*arguments: Any) -> Any:
            nonlocal compiled
            compiled = compiled or self._compiled(function, arguments)
            return compiled(*arguments)

        return call

    def _compiled(self, function: Callable[..., Any], arguments: Any) -> Callable[..., Any]:
        program, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        jaxpr, structure = opened(program), jax.tree.structure(results)
        corners = [x for x in map(_corner_of, jaxpr.eqns) if x is not None]

        def run(constants: list[Any], corners: list[Any], *arguments: Any) -> Any:
            remaining = iter(corners)

            def results_of(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
                if _corner_of(equation) is None:
                    return bind(equation, operands)
                shape = shape_of(equation.outvars[0])
                return [jax.lax.dynamic_slice(operands[0], next(remaining), shape)]

            found = walk(program, jax.tree.leaves(arguments), results_of, lambda x: x, constants)
            return jax.tree.unflatten(structure, found)

        given = list(program.consts), corners
        lowered = jax.jit(run, keep_unused=True).lower(*given, *arguments)
        text = f"{lowered.in_tree} {lowered.out_tree} {lowered.as_text()}"
        if text not in self._by_text or any(part in text for part in HIDDEN_PARTS):
            self._by_text[text] = lowered.compile()
        return functools.partial(self._by_text[text], *given)


def _corner_of(equation: JaxprEqn) -> list[np.int32] | None:
    """Where it starts, if it takes one fixed index of some axes, and all of the others."""
    name, starts = equation.primitive.name, equation.invars[1:]
    if name == "slice" and set(equation.params["strides"] or ()) <= {1}:
        corner = equation.params["start_indices"]
    elif name == "dynamic_slice" and all(isinstance(x, Literal) for x in starts):
        corner = [x.val for x in starts if isinstance(x, Literal)]
    else:
        return None
    lengths = zip(shape_of(equation.outvars[0]), shape_of(equation.invars[0]), strict=True)
    return list(map(np.int32, corner)) if all(own in (1, n) for own, n in lengths) else None
