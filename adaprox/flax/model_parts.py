"""A Linen tree or an NNX model as plain trees of arrays, and back."""

import sys
from dataclasses import dataclass
from typing import Any

from adaprox.core.precision import PyTree


@dataclass(frozen=True)
class Form:
    """All of a model but its arrays."""

    graph: Any = None  # of an NNX model

    @classmethod
    def of(cls, model: Any) -> "Form":
        nnx = sys.modules.get("flax.nnx")  # if it is not loaded, this is no model of its
        return cls(nnx.graphdef(model) if nnx and isinstance(model, nnx.Module) else None)

    def split(self, model: Any) -> tuple[PyTree, PyTree]:
        """The parameters, and the rest of the state, such as batch statistics and random keys."""
        if self.graph is None:
            return model, None
        from flax import nnx

        params, others = map(nnx.to_pure_dict, nnx.state(model, nnx.Param, ...))
        return params, others or None

    def merge(self, params: PyTree, others: PyTree) -> Any:
        if self.graph is None:
            return params
        from flax import nnx

        return nnx.merge(self.graph, params, others or {})
