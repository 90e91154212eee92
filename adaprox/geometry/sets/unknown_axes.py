"""The refusal of a leaf whose inputs only a layout, or the user, can name."""

from jax.tree_util import KeyPath

from adaprox.core.masks import the_leaf


def require_at_most_a_matrix(owner: str, shape: tuple[int, ...], path: KeyPath, other: str) -> None:
    """`other` is the remedy that needs no layout."""
    if len(shape) > 2:
        raise ValueError(
            f"{owner} cannot tell the inputs of {the_leaf(path, shape)} from its taps, heads or "
            f"layers; give layout=adaprox.layout(apply, params, *inputs), or {other}"
        )
