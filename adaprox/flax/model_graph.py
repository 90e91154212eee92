"""A Linen tree or an NNX model as plain trees of arrays, and back."""

import pickle
import sys
from dataclasses import dataclass
from typing import Any, Self

import jax

from adaprox.core.precision import PyTree


@jax.tree_util.register_static
@dataclass(frozen=True)
class ModelGraph:
    """All of an NNX model but its arrays. A checkpoint stores none of it."""

    graphdef: Any

    def __reduce__(self) -> tuple[Any, ...]:
        """A model that holds a function such as `nnx.relu` has no pickle, but its arrays do."""
        try:
            pickle.dumps(self.graphdef)
        except (pickle.PicklingError, AttributeError):
            return ModelGraph, (None,)
        return ModelGraph, (self.graphdef,)

    def __deepcopy__(self, memo: object) -> Self:
        return self


def graph_of(model: Any) -> ModelGraph | None:
    """None for a plain tree of arrays, such as Linen's."""
    nnx = sys.modules.get("flax.nnx")  # if it is not loaded, this is no model of its
    if not (nnx and isinstance(model, nnx.Module)):
        return None
    from flax import serialization

    serialization.register_serialization_state(
        ModelGraph, lambda graph: {}, lambda graph, stored: graph, override=True
    )
    return ModelGraph(nnx.graphdef(model))


def split(graph: ModelGraph | None, model: Any) -> tuple[PyTree, PyTree]:
    """The parameters, and the rest of the state, such as batch statistics and random keys."""
    if graph is None:
        return model, None
    from flax import nnx

    params, others = map(nnx.to_pure_dict, nnx.state(model, nnx.Param, ...))
    return params, others or None


def merge(graph: ModelGraph | None, params: PyTree, others: PyTree) -> Any:
    if graph is None:
        return params
    if graph.graphdef is None:
        raise ValueError(
            "this state was pickled, and its model could not be. Take the model's graph from the "
            "result of `init`: state = state._replace(graph=fresh.graph)"
        )
    from flax import nnx

    return nnx.merge(graph.graphdef, params, others or {})
