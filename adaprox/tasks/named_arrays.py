"""Any pytree or NNX model as a flat dictionary of arrays by their paths, and back."""

import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.errors import InputError
from adaprox.core.masks import by_name
from adaprox.core.npz_arrays import is_key
from adaprox.core.precision import PyTree
from adaprox.core.trained_leaves import nodes_of
from adaprox.flax.model_graph import graph_of, merge, split

Named = dict[str, Any]  # arrays by path, such as `hidden/kernel`; a random key is its raw data


def by_path(tree: PyTree) -> Named:
    named = by_name(tree)
    if len(named) < len(jax.tree.leaves(tree)):
        raise InputError("two leaves of the parameters have the same path; take / out of the keys")
    return named


class ModelStructure:
    """All of a model but the values of its arrays."""

    def __init__(self, model: Any) -> None:
        self._training = self._evaluating = graph_of(model)
        tree = self._tree(model)
        self._structure, self._leaves = jax.tree.structure(tree), by_path(tree)
        kinds = (jax.Array, np.ndarray, np.generic, *(() if _is_equinox(model) else (float,)))
        self.names = [name for name, leaf in self._leaves.items() if isinstance(leaf, kinds)]
        floats = [
            name for name, x in self.arrays(model).items() if jnp.issubdtype(x.dtype, jnp.inexact)
        ]
        self.trainable = [name for name in floats if not name.startswith("batch_stats/")]
        if self.is_mutable:
            from flax import nnx

            parameters = by_path(split(self._training, model)[0])
            self.trainable = [name for name in floats if name in parameters]
            clone = nnx.clone(model)
            clone.eval()
            self._evaluating = graph_of(clone)

    @property
    def is_mutable(self) -> bool:
        """Whether a call changes the model's state in place, as in NNX."""
        return self._training is not None

    def _tree(self, model: Any) -> PyTree:
        if not self.is_mutable:
            return model
        from flax import nnx

        return nnx.to_pure_dict(nnx.state(model))

    def arrays(self, model: Any) -> Named:
        leaves = by_path(self._tree(model))
        return {name: raw(leaves[name]) for name in self.names}

    def model(self, arrays: Mapping[str, Any], training: bool = False) -> Any:
        def leaf(name: str, first: Any) -> Any:
            if is_key(first):
                return jax.random.wrap_key_data(arrays[name], impl=jax.random.key_impl(first))
            return arrays.get(name, first)

        tree = jax.tree.unflatten(self._structure, [leaf(*each) for each in self._leaves.items()])
        return merge(self._training if training else self._evaluating, tree, None)

    def nested(self, arrays: Mapping[str, Any]) -> PyTree:
        """These arrays alone, in the model's own containers."""
        return jax.tree.unflatten(self._structure, map(arrays.get, self._leaves))


def raw(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return jax.random.key_data(leaf) if is_key(leaf) else leaf
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))


def _is_equinox(model: Any) -> bool:
    """There, a Python float is a setting such as a dropout rate, and not a weight."""
    module = getattr(sys.modules.get("equinox"), "Module", ())
    return bool(nodes_of(model, module))
