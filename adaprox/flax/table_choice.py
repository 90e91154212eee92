"""Which leaves of a model are tables, and the lazy optimiser of each."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from adaprox.core.masks import by_name, leaf_name
from adaprox.core.precision import PyTree
from adaprox.core.trained_leaves import is_none
from adaprox.lazy.table import LazyOptimizer

Tables: TypeAlias = LazyOptimizer | Mapping[str | tuple[str, ...], LazyOptimizer | None]


def by_dotted_name(weights: PyTree) -> dict[str, Any]:
    return {_dotted(name): x for name, x in by_name(weights).items()}


def with_leaves(weights: PyTree, named: Mapping[str, Any]) -> PyTree:
    """`weights`, with the named leaves replaced, or their holes filled."""
    return jax.tree.map_with_path(
        lambda path, x: named.get(_dotted(leaf_name(path)), x), weights, is_leaf=is_none
    )


def optimizer_of(tables: Tables, name: str) -> LazyOptimizer | None:
    if not isinstance(tables, Mapping):
        return tables if name.split(".")[-1] == "embedding" else None
    matches = [path for path in tables if _names(path, name)]
    return tables[max(matches, key=lambda path: len(_dotted(path)))] if matches else None


def require_known(tables: Tables, weights: PyTree) -> None:
    named = by_dotted_name(weights)
    if len(named) < len(jax.tree.leaves(weights)):
        raise ValueError("two leaves of the model have the same path; take . and / out of the keys")
    matrices = [name for name, x in named.items() if jnp.ndim(x) >= 2]
    for path in tables if isinstance(tables, Mapping) else ():
        if not any(_names(path, name) for name in matrices):
            known = ", ".join(name for name in matrices if name.endswith("embedding"))
            raise ValueError(f"tables names {path!r}, but the model's tables are: {known}")


def _dotted(path: str | tuple[str, ...]) -> str:
    """With dots, since Orbax makes a folder of a key."""
    return (path if isinstance(path, str) else "/".join(map(str, path))).replace("/", ".")


def _names(path: str | tuple[str, ...], name: str) -> bool:
    return f".{name}".endswith((f".{_dotted(path)}", f".{_dotted(path)}.embedding"))
