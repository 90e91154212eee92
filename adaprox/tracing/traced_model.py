"""Traces a model of any framework, from shapes alone."""

import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from adaprox.core.precision import PyTree
from adaprox.tracing.walker import Program


class TracedModel(NamedTuple):
    """The program takes the arrays of `params`, then of `state`, then of `inputs`."""

    program: Program
    params: PyTree
    state: PyTree  # an NNX model's variables that are no parameters
    inputs: PyTree
    own_outputs: int  # how many of the program's outputs come before any new state


def is_array(x: object) -> bool:
    return isinstance(x, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


def arrays_of(tree: PyTree) -> list[Any]:
    return list(filter(is_array, jax.tree.leaves(tree)))


def trace_model(apply: Callable[..., Any], params: PyTree, inputs: tuple[Any, ...]) -> TracedModel:
    """Leaves that are no arrays, such as flags and Equinox's functions, stay as they are."""
    graph = state = None
    nnx: Any = sys.modules.get("flax.nnx")  # if it is not loaded, this is no model of its
    if nnx and isinstance(params, nnx.Module):
        graph, params, state = nnx.split(params, nnx.Param, ...)

    def run(*arrays: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
        remaining = iter(arrays)
        weights, rest, given = jax.tree.map(
            lambda x: next(remaining) if is_array(x) else x, (params, state, inputs)
        )
        result = apply(weights if graph is None else nnx.merge(graph, weights, rest), *given)
        outputs, new_state = result if _ends_with_state(result, inputs) else (result, None)
        return arrays_of(outputs), arrays_of(new_state)

    program, (outputs, _) = jax.make_jaxpr(run, return_shape=True)(
        *arrays_of((params, state, inputs))
    )
    return TracedModel(program, params, state, inputs, len(outputs))


def _ends_with_state(result: object, inputs: tuple[Any, ...]) -> bool:
    """As with Linen's mutable collections, and with a state that comes in and goes out again."""
    if not (isinstance(result, tuple) and len(result) == 2) or is_array(result[1]):
        return False
    last = result[1]
    is_collections = isinstance(last, Mapping) and all(
        isinstance(x, Mapping) for x in last.values()
    )
    return is_collections or jax.tree.structure(last) in list(map(jax.tree.structure, inputs))
