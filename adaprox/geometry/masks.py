"""Choosing leaves of the parameters, and naming them in errors."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from adaprox.core.precision import PyTree
from adaprox.core.trained_leaves import is_none

Mask: TypeAlias = PyTree | Callable[[PyTree], PyTree] | None


def leaf_name(path: jax.tree_util.KeyPath) -> str:
    """Such as `encoder/kernel`. NNX ends every path in `.value`, which says nothing."""
    keys = path[:-1] if path[-1:] == (jax.tree_util.GetAttrKey("value"),) else path
    return jax.tree_util.keystr(keys, simple=True, separator="/")


def the_leaf(path: jax.tree_util.KeyPath, shape: tuple[int, ...]) -> str:
    return f"the leaf {leaf_name(path)!r} of shape {shape}" if path else f"a leaf of shape {shape}"


def select(mask: Mask, tree: PyTree, like: PyTree, owner: str) -> PyTree:
    """`tree`, with None for each leaf of the parameters `like` that the mask leaves out."""
    if mask is None:
        return tree
    flags = to_leaves(mask(like) if callable(mask) else mask, like, f"the mask of {owner}")
    if any(isinstance(f, jax.core.Tracer) or jnp.ndim(f) for f in jax.tree.leaves(flags)):
        raise TypeError(
            f"the mask of {owner} takes one Python bool for each leaf; "
            "for single weights, give the strength or bounds as arrays"
        )
    return jax.tree.map(lambda keep, x: x if keep else None, flags, tree)


def map_selected(function: Callable[..., Any], selected: PyTree, *rest: PyTree) -> PyTree:
    """`function(path, leaf, ...)` on the leaves that `selected` has. The others stay None."""

    def apply(path: jax.tree_util.KeyPath, x: Any, *others: Any) -> Any:
        return None if x is None else function(path, x, *others)

    return jax.tree.map_with_path(apply, selected, *rest, is_leaf=is_none)


def to_leaves(
    prefix: PyTree, like: PyTree, what: str, is_leaf: Callable[[Any], bool] | None = None
) -> PyTree:
    try:
        return jax.tree.broadcast(prefix, like, is_leaf)
    except ValueError as error:
        raise ValueError(
            f"{what} must be shaped like the parameters, or a prefix of them: "
            f"{_first_difference(prefix, like)}"
        ) from error


def _first_difference(prefix: PyTree, like: PyTree) -> str:
    given, wanted = ([path for path, _ in jax.tree.leaves_with_path(x)] for x in (prefix, like))
    for path in wanted:
        if not any(path[:length] in given for length in range(len(path) + 1)):
            return f"it has nothing for the leaf {leaf_name(path)!r}"
    for path in given:
        if not any(each[: len(path)] == path for each in wanted):
            return f"they have no leaf {leaf_name(path)!r}"
    return f"got {jax.tree.structure(prefix)} for {jax.tree.structure(like)}"
