"""How many of a network's weights are 0."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import PyTree
from adaprox.geometry.centers import fitted_center
from adaprox.geometry.masks import Mask, leaf_name, select
from adaprox.geometry.solve_groups import require_axis


class Counts(NamedTuple):
    weights: int
    zeros: int
    groups: int
    zero_groups: int

    @property
    def zero_share(self) -> float:
        return self.zeros / max(self.weights, 1)


@dataclass(frozen=True, repr=False)
class Sparsity:
    leaves: dict[str, Counts]  # by path, such as "encoder/kernel"

    @property
    def total(self) -> Counts:
        return Counts(*map(sum, zip(Counts(0, 0, 0, 0), *self.leaves.values(), strict=True)))

    def __repr__(self) -> str:
        rows = [["leaf", "weights", "zeros", "share", "groups", "at zero"]]
        for name, counts in [*self.leaves.items(), ("all", self.total)]:
            weights, zeros, *groups = (f"{count:,}" for count in counts)
            shown = name if name.isprintable() else repr(name)
            rows.append([shown, weights, zeros, f"{counts.zero_share:.1%}", *groups])
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        return "\n".join(
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
        )


def sparsity(
    params: PyTree, axis: int | tuple[int, ...] = -1, *, mask: Mask = None, center: PyTree = None
) -> Sparsity:
    """Count the weights, the zeros and the groups at zero. The result prints as a table.

    Its `leaves` maps each path to these counts, and its `total` sums them. Each has `weights`,
    `zeros`, `zero_share`, `groups` and `zero_groups`. Call it outside `jit`.

    Args:
        params: a pytree, such as Linen's parameters or `nnx.state(model, nnx.Param)`. Leaves that
            are not floats are left out.
        axis: the axes that a group runs along, as in `group_l2`. A leaf that lacks one has no
            groups.
        mask: which leaves to count: a pytree of bools, or a function that gives one.
        center: count the weights that equal this tree's, as after a fine-tune.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> adaprox.sparsity({"kernel": jnp.array([[0.0, 0], [0, 2]]), "bias": jnp.ones(2)})
        leaf    weights  zeros  share  groups  at zero
        bias          2      0   0.0%       1        0
        kernel        4      3  75.0%       2        1
        all           6      3  50.0%       3        1
    """
    require_axis("sparsity", axis)
    if isinstance(center, str):
        raise TypeError(f"the center of sparsity must be the tree itself, got {center!r}")
    chosen = jax.tree.map(_if_weights, select(mask, params, params, "sparsity"))
    if not jax.tree.leaves(chosen):
        raise ValueError("sparsity found no weights; of an NNX model, pass nnx.state(model)")
    centers = jax.tree.leaves(fitted_center(center, chosen, params, "the center of sparsity"))
    leaves: dict[str, Counts] = {}
    for (path, x), c in zip(jax.tree.leaves_with_path(chosen), centers, strict=True):
        name = leaf_name(path)
        leaves[jax.tree_util.keystr(path) if name in leaves else name] = _counts(x == c, axis)
    return Sparsity(leaves)


def _if_weights(leaf: object) -> object:
    x = np.asarray(leaf) if isinstance(leaf, float | np.generic) else leaf
    is_float = isinstance(x, jax.Array | np.ndarray) and jnp.issubdtype(x.dtype, jnp.inexact)
    return x if is_float else None


def _counts(is_zero: jax.Array, axis: int | tuple[int, ...]) -> Counts:
    has_groups = all(-is_zero.ndim <= a < is_zero.ndim for a in jax.tree.leaves(axis))
    groups = is_zero.all(axis) if has_groups else jnp.zeros(0, bool)
    return Counts(is_zero.size, int(is_zero.sum(dtype="uint32")), groups.size, int(groups.sum()))
