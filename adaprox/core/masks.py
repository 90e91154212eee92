"""Choosing leaves of the parameters, and naming them in errors."""

import re
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from adaprox.core.precision import PyTree
from adaprox.core.trained_leaves import is_none

Mask: TypeAlias = str | PyTree | Callable[[PyTree], PyTree] | None
"""A pattern that is searched for in each path, a pytree of bools, or a function that gives one."""


def leaf_name(path: jax.tree_util.KeyPath) -> str:
    """Such as `encoder/kernel`. NNX ends every path in `.value`, which says nothing."""
    keys = path[:-1] if path[-1:] == (jax.tree_util.GetAttrKey("value"),) else path
    return jax.tree_util.keystr(keys, simple=True, separator="/")


def the_leaf(path: jax.tree_util.KeyPath, shape: tuple[int, ...]) -> str:
    return f"the leaf {leaf_name(path)!r} of shape {shape}" if path else f"a leaf of shape {shape}"


def some_of(names: Iterable[str]) -> str:
    listed = list(map(repr, names))
    return ", ".join(listed[:12]) + ", ..." * (len(listed) > 12)


def is_pattern(mask: Mask) -> bool:
    return isinstance(mask, str | re.Pattern)


def flags_of(mask: Mask, like: PyTree, owner: str) -> PyTree:
    """For each leaf of the parameters `like`, whether the mask chooses it."""
    if is_pattern(mask):
        return _matches(mask, like, owner)
    # A tree of bools is callable too, if it is shaped like an Equinox model.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        mask = mask(like)
    given = True if mask is None else mask
    try:
        flags = to_leaves(given, like, f"the mask of {owner}")
    except ValueError:
        # NNX unwraps its variables for an optimiser, and `optax.masked` takes leaves away.
        named = by_name(given)
        if not by_name(like).keys() <= named.keys():
            raise
        flags = jax.tree.map_with_path(lambda path, _: named[leaf_name(path)], like)
    if any(isinstance(f, jax.core.Tracer) or jnp.ndim(f) for f in jax.tree.leaves(flags)):
        raise TypeError(
            f"the mask of {owner} takes one Python bool for each leaf; "
            "for single weights, give the strength or bounds as arrays"
        )
    return flags


def by_name(tree: PyTree) -> dict[str, Any]:
    return {leaf_name(path): x for path, x in jax.tree.leaves_with_path(tree)}


def _matches(pattern: Any, like: PyTree, owner: str) -> PyTree:
    try:
        search = re.compile(pattern).search
    except re.error as error:
        raise ValueError(
            f"a mask is a regular expression, such as kernel$, and {pattern!r} is none: {error}"
        ) from None
    flags = jax.tree.map_with_path(lambda path, _: bool(search(leaf_name(path))), like)
    if chooses_nothing(flags):
        raise ValueError(
            f"the mask {pattern!r} of {owner} matches none of the leaves: {some_of(by_name(like))}"
        )
    return flags


def chooses_nothing(flags: PyTree) -> bool:
    """A tree with no leaves, as `optax.masked` may give, has none to choose."""
    leaves = jax.tree.leaves(flags)
    return bool(leaves) and not any(leaves)


def chosen(flags: PyTree, tree: PyTree) -> PyTree:
    """`tree`, with None for each leaf whose flag is False."""
    return jax.tree.map(lambda keep, x: x if keep else None, flags, tree)


def select(mask: Mask, tree: PyTree, like: PyTree, owner: str) -> PyTree:
    """`tree`, with None for each leaf of the parameters `like` that the mask leaves out."""
    return tree if mask is None else chosen(flags_of(mask, like, owner), tree)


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
