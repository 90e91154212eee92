"""How many of a network's weights are 0."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.layout import Layout, LeafLayout, Role, require_layout
from adaprox.core.masks import Mask, leaf_name, select
from adaprox.core.precision import PyTree
from adaprox.core.system.console_text import text_table
from adaprox.geometry.centers import fitted_center
from adaprox.geometry.solve_groups import LAST_AXIS, axis_or_layout
from adaprox.solvers.reductions import Axis


class Counts(NamedTuple):
    weights: int
    zeros: int
    groups: int
    zero_groups: int

    @property
    def zero_share(self) -> float:
        return self.zeros / max(self.weights, 1)


def _sum(counts: Iterable[Counts]) -> Counts:
    return Counts(*map(sum, zip(Counts(0, 0, 0, 0), *counts, strict=True)))


@dataclass(frozen=True, repr=False)
class Sparsity:
    leaves: dict[str, Counts]  # by path, such as "encoder/kernel"
    layers: dict[str, Counts] = field(default_factory=dict)  # of stacks, as "encoder/kernel[3]"
    role_of: dict[str, Role] = field(default_factory=dict)
    two_of_four: dict[str, bool | None] = field(default_factory=dict)

    @property
    def total(self) -> Counts:
        return _sum(self.leaves.values())

    @property
    def roles(self) -> dict[Role, Counts]:
        return {
            role: _sum(self.leaves[name] for name, own in self.role_of.items() if own == role)
            for role in sorted(set(self.role_of.values()))
        }

    def __repr__(self) -> str:
        def row(name: str, counts: Counts, role: str = "", runs: str = "") -> list[str]:
            weights, zeros, *groups = (f"{count:,}" for count in counts)
            shown = name if name.isprintable() else repr(name)
            return [shown, weights, zeros, f"{counts.zero_share:.1%}", *groups, role, runs]

        verdicts = {True: "holds", False: "no", None: "4 does not divide"}
        runs = {name: verdicts[holds] for name, holds in self.two_of_four.items()}
        headings = ["role", "2:4"] if self.role_of else ["", ""]
        rows = [["leaf", "weights", "zeros", "share", "groups", "at zero", *headings]]
        for name, counts in self.leaves.items():
            rows.append(row(name, counts, self.role_of.get(name, ""), runs.get(name, "")))
            rows += [row(*each) for each in self.layers.items() if each[0].startswith(f"{name}[")]
        rows += [row("all", counts, role) for role, counts in self.roles.items()]
        return text_table([*rows, row("all", self.total)])


def sparsity(
    params: PyTree,
    axis: int | tuple[int, ...] = LAST_AXIS,
    *,
    layout: Layout | None = None,
    mask: Mask = None,
    center: PyTree = None,
) -> Sparsity:
    """Count the weights, the zeros and the groups at zero. The result prints as a table.

    Its `leaves` maps each path to these counts, and its `total` sums them. Each has `weights`,
    `zeros`, `zero_share`, `groups` and `zero_groups`. Call it outside `jit`.

    With a layout, `roles` has the counts for each role, such as `"kernel"`, and `layers` for each
    layer of a stack, such as `"mlp/kernel[3]"`. `two_of_four` says of each kernel whether 2:4 holds
    along its inputs, and is None where 4 does not divide them.

    Args:
        params: a pytree, such as Linen's parameters or `nnx.state(model, nnx.Param)`. Leaves that
            are not floats are left out.
        axis: the axes that a group runs along, as in `group_l2`. A leaf that lacks one has no
            groups.
        layout: from `adaprox.layout`, in place of `axis`. The groups are then a kernel's units and
            a table's rows.
        mask: which leaves to count, as in `l1`.
        center: count the weights that equal this tree's, as after a fine-tune.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> adaprox.sparsity({"kernel": jnp.array([[0.0, 0], [0, 2]]), "bias": jnp.ones(2)})
        leaf    weights  zeros  share  groups  at zero
        bias          2      0   0.0%       1        0
        kernel        4      3  75.0%       2        1
        all           6      3  50.0%       3        1
    """
    require_layout(layout, "sparsity")
    axis_or_layout("sparsity", axis, layout)
    if isinstance(center, str):
        raise TypeError(f"the center of sparsity must be the tree itself, got {center!r}")
    chosen = jax.tree.map(_if_weights, select(mask, params, params, "sparsity"))
    if not jax.tree.leaves(chosen):
        raise ValueError("sparsity found no weights; of an NNX model, pass nnx.state(model)")
    centers = jax.tree.leaves(fitted_center(center, chosen, params, "the center of sparsity"))
    report = Sparsity({})
    for (path, x), c in zip(jax.tree.leaves_with_path(chosen), centers, strict=True):
        name = leaf_name(path)
        name = jax.tree_util.keystr(path) if name in report.leaves else name
        if layout is None:
            report.leaves[name] = _counts(x == c, axis)
        else:
            _add_by_layer(report, name, np.asarray(x == c), layout.of(path, x.shape))
    return report


def _add_by_layer(report: Sparsity, name: str, is_zero: np.ndarray, leaf: LeafLayout) -> None:
    within = {"kernel": leaf.inputs, "table": leaf.outputs}.get(leaf.role)
    report.leaves[name], report.role_of[name] = _counts(is_zero, within), leaf.role
    for place in np.ndindex(*(leaf.shape[axis] for axis in leaf.stack)) if leaf.stack else ():
        cuts = {axis: slice(i, i + 1) for axis, i in zip(leaf.stack, place, strict=True)}
        layer = is_zero[tuple(cuts.get(axis, slice(None)) for axis in range(is_zero.ndim))]
        report.layers[f"{name}{list(place)}"] = _counts(layer, within)
    if leaf.run_axis is not None:
        inputs = np.moveaxis(is_zero, leaf.run_axis, -1)
        report.two_of_four[name] = (
            bool((inputs.reshape(-1, 4).sum(1) >= 2).all()) if leaf.has_runs_of(4) else None
        )


def _if_weights(leaf: object) -> object:
    x = np.asarray(leaf) if isinstance(leaf, float | np.generic) else leaf
    is_float = isinstance(x, jax.Array | np.ndarray) and jnp.issubdtype(x.dtype, jnp.inexact)
    return x if is_float else None


def _counts(is_zero: Any, axis: Axis) -> Counts:
    has_groups = axis is not None and all(
        -is_zero.ndim <= a < is_zero.ndim for a in jax.tree.leaves(axis)
    )
    groups = is_zero.all(axis) if has_groups else jnp.zeros(0, bool)
    return Counts(is_zero.size, int(is_zero.sum(dtype="uint32")), groups.size, int(groups.sum()))
