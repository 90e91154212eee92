"""What each leaf of a model is for, and what its axes are."""

import math
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath

from adaprox.core.masks import leaf_name, some_of, the_leaf
from adaprox.core.precision import PyTree
from adaprox.core.system.console_text import text_table

Role: TypeAlias = Literal["kernel", "table", "vector", "unused", "excluded"]
Axes: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class LeafLayout:
    """One leaf's role and axes.

    Attributes:
        inputs: a kernel's axes that are summed over, with a convolution's taps; a table's rows.
        outputs: a kernel's other axes within a layer; a table's width.
        stack: the axes that count layers or experts.
        run_axis: the one of a kernel's inputs that the runs of `n_of_m` lie along.
        is_head: whether a kernel's outputs reach the model's own, past no other kernel.
    """

    role: Role
    shape: tuple[int, ...]
    inputs: Axes = ()
    outputs: Axes = ()
    stack: Axes = ()
    run_axis: int | None = None
    is_head: bool = False

    def size_of(self, axes: Axes) -> int:
        return math.prod(self.shape[axis] for axis in axes)

    def has_runs_of(self, length: int) -> bool:
        return self.run_axis is not None and self.shape[self.run_axis] % length == 0


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Layout:
    """What `adaprox.layout` finds. It prints as a table.

    Attributes:
        leaves: each leaf's `LeafLayout` by its path, such as `"encoder/kernel"`.
    """

    leaves: dict[str, LeafLayout] = field(hash=False)
    structure: jax.tree_util.PyTreeDef = field(compare=False)  # of the masks

    @property
    def kernels(self) -> PyTree:
        """A mask of the leaves that the model multiplies its activations by."""
        return self._mask("kernel")

    @property
    def tables(self) -> PyTree:
        """A mask of the leaves whose rows are looked up, even if they are multiplied too."""
        return self._mask("table")

    @property
    def vectors(self) -> PyTree:
        """A mask of the other leaves that the model reads, such as biases and scales."""
        return self._mask("vector")

    def _mask(self, role: Role) -> PyTree:
        chosen = {name for name, leaf in self.leaves.items() if leaf.role == role}
        blank = jax.tree.unflatten(self.structure, [False] * self.structure.num_leaves)
        return jax.tree.map_with_path(lambda path, _: leaf_name(path) in chosen, blank)

    def of(self, path: KeyPath, shape: tuple[int, ...]) -> LeafLayout:
        """The entry for a leaf of the parameters, or an error if they are another model's."""
        found = self.leaves.get(leaf_name(path))
        if found is None and not shape:  # a Python number is a setting, and was not traced
            return LeafLayout("vector", ())
        if found is None:
            raise ValueError(
                f"the layout is of another tree: it lacks {the_leaf(path, shape)}, and has "
                f"{some_of(self.leaves)}. Trace the very tree that is trained"
            )
        if found.shape != shape:
            raise ValueError(
                f"the layout is of another tree: for {the_leaf(path, shape)}, it has {found.shape}"
            )
        return found

    def like(self, tree: PyTree) -> PyTree:
        """The entry for each leaf of `tree`."""
        return jax.tree.map_with_path(lambda path, x: self.of(path, jnp.shape(x)), tree)

    def __repr__(self) -> str:
        rows = [["leaf", "shape", "role", "inputs", "outputs", "stack", "runs"]]
        for name, leaf in self.leaves.items():
            runs = () if leaf.run_axis is None else (leaf.run_axis,)
            axes = (",".join(map(str, x)) for x in (leaf.inputs, leaf.outputs, leaf.stack, runs))
            role = leaf.role + ", head" * leaf.is_head
            rows.append([name, "×".join(map(str, leaf.shape)), role, *axes])
        return text_table(rows, text_columns=len(rows[0]))


def require_layout(layout: object, owner: str) -> None:
    if not isinstance(layout, Layout | None):
        raise TypeError(
            f"the layout of {owner} must come from adaprox.layout(apply, params, *inputs), got a "
            f"{type(layout).__name__}; a mask such as layout.kernels goes in mask="
        )
