"""Opens checkpoints of format 1, whose lazy states and training states lack their last field."""

import collections
from collections.abc import Callable
from typing import Any

import jax

from adaprox.core.precision import PyTree


def migrate(restore: Callable[[PyTree], PyTree], like: PyTree) -> PyTree:
    """Restore a checkpoint that adaprox 0.1 or 0.2 wrote, and that holds lazy states.

    Args:
        restore: reads the checkpoint into the structure that it is given.
        like: a fresh tree of the same kind, with a `LazyState` or a `TrainingState` anywhere in it.

    Examples:
        >>> import adaprox, flax, jax.numpy as jnp
        >>> fresh = adaprox.lazy.adagrad(0.1).init(jnp.zeros(3))
        >>> stored = flax.serialization.to_state_dict(fresh)
        >>> del stored["skipped"]  # as those releases stored it
        >>> restore = lambda like: flax.serialization.from_state_dict(like, stored)
        >>> print(adaprox.lazy.migrate(restore, fresh).skipped)
        0
    """
    return _current(like, restore(_as_format_1(like)))


def _has_changed(node: object) -> bool:
    return hasattr(node, "from_format_1")


def _as_format_1(tree: PyTree) -> PyTree:
    def older(node: Any) -> Any:
        if not _has_changed(node):
            return node
        fields: Any = collections.namedtuple("Format1", node._fields[:-1])  # type: ignore[misc]
        return fields(*_as_format_1(node[:-1]))

    return jax.tree.map(older, tree, is_leaf=_has_changed)


def _current(like: PyTree, restored: PyTree) -> PyTree:
    def newer(node: Any, stored: Any) -> Any:
        if not _has_changed(node):
            return stored
        kept = node[:-1]
        return node.from_format_1((*_current(kept, stored[: len(kept)]), *stored[len(kept) :]))

    return jax.tree.map(newer, like, restored, is_leaf=_has_changed)
