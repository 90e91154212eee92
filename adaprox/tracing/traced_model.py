"""Traces a model of any framework, from shapes alone."""

import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from adaprox.core.masks import leaf_name
from adaprox.core.precision import PyTree
from adaprox.tracing.walker import Program

Named = tuple[str, Any]  # a path, and an array


def is_array(x: object) -> bool:
    return isinstance(x, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


def arrays_of(tree: PyTree) -> list[Any]:
    return list(filter(is_array, jax.tree.leaves(tree)))


def only_arrays(tree: PyTree) -> PyTree:
    """With None for its other leaves."""
    return jax.tree.map(lambda x: x if is_array(x) else None, tree)


def named_arrays(tree: PyTree) -> list[Named]:
    return [(leaf_name(path), x) for path, x in jax.tree.leaves_with_path(tree) if is_array(x)]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Skeleton:
    """A tree without its arrays. Other leaves, such as flags and functions, stay as they are."""

    structure: jax.tree_util.PyTreeDef
    others: tuple[tuple[type, Any] | None, ...] = field(hash=False)  # with types, as 1 == True

    @classmethod
    def of(cls, tree: PyTree) -> "Skeleton":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(None if is_array(x) else (type(x), x) for x in leaves))

    def filled(self, arrays: Iterable[Any]) -> PyTree:
        remaining = iter(arrays)
        leaves = [other[1] if other else next(remaining) for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)


class Variables(NamedTuple):
    """Parameters, or an NNX model taken apart."""

    params: PyTree
    state: PyTree = None  # the model's variables that are no parameters
    graph: Skeleton | None = None

    @classmethod
    def of(cls, params: PyTree) -> "Variables":
        nnx: Any = sys.modules.get("flax.nnx")  # if it is not loaded, this is no model of its
        if not (nnx and isinstance(params, nnx.Module)):
            return cls(params)
        graph, weights, state = nnx.split(params, nnx.Param, ...)
        return cls(weights, state, Skeleton.of(graph))

    def merged(self) -> PyTree:
        if self.graph is None:
            return self.params
        return sys.modules["flax.nnx"].merge(self.graph.filled([]), self.params, self.state)


class TracedModel(NamedTuple):
    """The program takes the arrays of `params`, then of `state`, then of `inputs`."""

    program: Program
    params: PyTree
    state: list[Named]
    inputs: list[Named]  # each with its path within its own argument
    own_outputs: int  # how many of the program's outputs come before what may be new state
    later_outputs: list[str]  # the paths of the others
    result: Skeleton  # of what `apply` returns, and of the state that it changes in an NNX model

    @property
    def leaves(self) -> list[Named]:
        return named_arrays(self.params)


def trace_model(
    apply: Callable[..., Any], variables: Variables, inputs: tuple[Any, ...]
) -> TracedModel:
    skeleton = Skeleton.of((variables, inputs))

    def run(*arrays: jax.Array) -> tuple[PyTree, ...]:
        own, given = skeleton.filled(arrays)
        model = own.merged()
        result = apply(model, *given)
        changed = _changed_state(model, arrays) if own.graph else None
        outputs, new_state = result if _ends_with_state(result, inputs) else (result, None)
        return arrays_of(outputs), only_arrays((new_state, changed)), Skeleton.of((result, changed))

    traced = jax.make_jaxpr(run, return_shape=True)
    program, (outputs, later, result) = traced(*arrays_of((variables, inputs)))
    state, given = named_arrays(variables.state), [x for each in inputs for x in named_arrays(each)]
    names = [name for tree in later for name, _ in named_arrays(tree)]
    return TracedModel(program, variables.params, state, given, len(outputs), names, result)


def _changed_state(model: Any, before: Iterable[jax.Array]) -> PyTree:
    unchanged, nnx = set(map(id, before)), sys.modules["flax.nnx"]

    def is_changed(path: Any, variable: Any) -> bool:
        return not set(map(id, arrays_of(variable))) <= unchanged

    return nnx.state(model, nnx.All(nnx.Not(nnx.Param), is_changed))


def _ends_with_state(result: object, inputs: tuple[Any, ...]) -> bool:
    """As with Linen's mutable collections, and with a state that comes in and goes out again."""
    if not (isinstance(result, tuple) and len(result) == 2) or is_array(result[1]):
        return False
    last = result[1]
    if isinstance(last, Mapping) and all(isinstance(x, Mapping) for x in last.values()):
        return True
    return jax.tree.structure(last) in list(map(jax.tree.structure, inputs))
