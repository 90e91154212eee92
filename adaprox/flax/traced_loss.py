"""A model's loss on one batch, as a function of the rows that it looks up."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adaprox.core.precision import PyTree
from adaprox.flax.lookups import (
    Found,
    Lookup,
    Misuse,
    OnMisuse,
    Read,
    TablePlaceholder,
    as_array,
    interpret,
)
from adaprox.flax.model_graph import ModelGraph, merge, split
from adaprox.flax.table_choice import by_dotted_name, with_leaves


class Outcome(NamedTuple):
    output: Any  # of the loss
    params: PyTree  # which an NNX model may have changed, as `WeightNorm` does
    others: PyTree
    found: Found


class TracedLoss:
    """Of the weights named in `tables`, it needs only the shapes."""

    def __init__(
        self,
        loss: Callable[..., Any],
        graph: ModelGraph | None,
        weights: PyTree,
        others: PyTree,
        batch: Sequence[Any],
        tables: Sequence[str],
    ) -> None:
        def whole(weights: PyTree, others: PyTree) -> Any:
            model = merge(graph, weights, others)
            return loss(model, *batch), *(split(graph, model) if graph else (None, None))

        self._program, self._shapes = jax.make_jaxpr(whole, return_shape=True)(weights, others)
        self._weights, self._others = weights, others
        self._tables = {name: TablePlaceholder(name) for name in tables}

    def __call__(self, params: PyTree, read: Read, on_misuse: OnMisuse) -> Outcome:
        inputs = jax.tree.leaves(
            (with_leaves(params, self._tables), self._others), is_leaf=_is_placeholder
        )
        flat, found = interpret(self._program, inputs, read, on_misuse)
        output, weights, others = jax.tree.unflatten(jax.tree.structure(self._shapes), flat)

        def array(x: Any, like: Any) -> jax.Array:
            return jnp.asarray(as_array(x, like, Misuse("returned"), on_misuse), like.dtype)

        def kept(x: Any, like: Any) -> jax.Array | None:
            return None if _is_placeholder(x) else jnp.asarray(x, like.dtype)

        likes = jax.tree.unflatten(jax.tree.structure(self._shapes), self._program.out_avals)
        output, others = jax.tree.map(array, (output, others), likes[::2], is_leaf=_is_placeholder)
        if weights is not None:
            params = jax.tree.map(kept, weights, likes[1], is_leaf=_is_placeholder)
            for name in by_dotted_name(params).keys() & self._tables:
                on_misuse(name, Misuse("assigned to"))
        return Outcome(output, params, others, found)

    def survey(self) -> tuple[Found, dict[str, Misuse]]:
        """The lookups, with the shapes of their ids, and what else is done with any table."""
        named, misused = by_dotted_name(self._weights), dict[str, Misuse]()

        def zeros(lookup: Lookup, ids: jax.Array) -> jax.Array:
            table = named[lookup.table]
            return jnp.zeros((*ids.shape, table.shape[1]), table.dtype)

        def note(name: str, use: Misuse) -> None:
            if name not in misused or use.may_hide_lookups:
                misused[name] = use

        return jax.eval_shape(lambda w: self(w, zeros, note).found, self._weights), misused


def _is_placeholder(node: object) -> bool:
    return isinstance(node, TablePlaceholder)
