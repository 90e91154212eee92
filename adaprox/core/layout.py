"""What each leaf of a model is for, what its axes are, and which of them are tied."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from adaprox.core.masks import by_name, leaf_name, some_of, the_leaf
from adaprox.core.precision import PyTree
from adaprox.core.system.console_text import text_table

Role: TypeAlias = Literal["kernel", "table", "vector", "unknown", "unused", "excluded"]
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
        read_by: for the role "unknown", the operation that reads it.
    """

    role: Role
    shape: tuple[int, ...]
    inputs: Axes = ()
    outputs: Axes = ()
    stack: Axes = ()
    run_axis: int | None = None
    is_head: bool = False
    read_by: str | None = None
    is_table: bool = False  # for a table that a set treats as a kernel

    @property
    def ordered_inputs(self) -> Axes:
        """With the run axis last, so that a convolution's channels are adjacent, not its taps."""
        return tuple(sorted(self.inputs, key=lambda axis: axis == self.run_axis))

    def size_of(self, axes: Axes) -> int:
        return math.prod(self.shape[axis] for axis in axes)

    def has_runs_of(self, length: int) -> bool:
        return self.run_axis is not None and self.shape[self.run_axis] % length == 0


@dataclass(frozen=True)
class Placement:
    """Where a class's units lie in an array. Its methods take NumPy's arrays or JAX's."""

    axis: int
    layers: Axes
    owners: tuple[int, ...] = field(repr=False)  # for each place along `axis` its unit, or −1

    def across(self, ndim: int) -> Axes:
        """The axes that one place's slice spans."""
        return tuple(axis for axis in range(ndim) if axis not in (*self.layers, self.axis))

    def totals(self, x: Any) -> Any:
        """Sums by layer and unit, of an array whose axes `across` have the length 1."""
        layers = [x.shape[axis] for axis in self.layers]
        by_place = x.transpose(self._order(x.ndim)).reshape(*layers, len(self.owners))
        return by_place[..., places_by_unit(self.owners)].sum(-1)

    def spread(self, values: Any, ndim: int, others: Any = True) -> Any:
        """Values by layer and unit, ready to broadcast. Other classes' places get `others`."""
        owners, where = np.array(self.owners), values.__array_namespace__().where
        return self._in_place(where(owners < 0, others, values[..., owners]), ndim)

    def sources(self, order: np.ndarray, ndim: int) -> np.ndarray:
        """For `take_along_axis`: the indices that put each layer's units in this order."""
        places = places_by_unit(self.owners)
        found = np.tile(np.arange(len(self.owners)), (*order.shape[:-1], 1))
        found[..., places] = places[order]
        return self._in_place(found, ndim)

    def _in_place(self, by_place: Any, ndim: int) -> Any:
        padded = by_place.reshape(by_place.shape + (1,) * (ndim - by_place.ndim))
        return padded.transpose(np.argsort(self._order(ndim)).tolist())

    def _order(self, ndim: int) -> Axes:
        return *self.layers, self.axis, *self.across(ndim)


def places_by_unit(owners: Any) -> np.ndarray:
    """A row for each unit, from the unit of each place. Those of no unit have −1."""
    owners = np.asarray(owners)
    owned = np.argsort(owners, kind="stable")[np.sum(owners < 0) :]
    return owned.reshape(len(np.unique(owners[owned])), -1)


@dataclass(frozen=True)
class UnitSlices:
    """The slices of one leaf, along one of its axes, that belong to a class's units."""

    leaf: str
    place: Placement
    writes: bool  # they are a kernel's outputs
    reads: bool  # they are a kernel's inputs


@dataclass(frozen=True)
class UnitClass:
    """A layer's hidden units, channels or heads.

    Attributes:
        count: how many units each layer has.
        layers: the shape of the stack, if each of its layers may keep units of its own choice.
        slices: where the units lie. Each entry has a leaf's path as `leaf`.
        left_whole: why the class cannot be cut, or None if it can.
        is_in_leaves: whether the leaves hold all that the model has for each unit. They do not if
            it has running statistics elsewhere.
    """

    count: int
    layers: tuple[int, ...]
    slices: tuple[UnitSlices, ...]
    left_whole: str | None
    is_in_leaves: bool

    @property
    def can_be_cut(self) -> bool:
        return self.left_whole is None

    @property
    def writers(self) -> list[str]:
        return list(dict.fromkeys(each.leaf for each in self.slices if each.writes))

    @property
    def readers(self) -> list[str]:
        return list(dict.fromkeys(each.leaf for each in self.slices if each.reads))


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Layout:
    """What `adaprox.layout` finds. It prints as a table.

    Attributes:
        leaves: each leaf's `LeafLayout` by its path, such as `"encoder/kernel"`.
        units: a `UnitClass` for each set of tied axes that starts at kernels' outputs.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> layout = adaprox.layout(lambda p, x: x @ p["w"], {"w": jnp.ones((4, 2))}, jnp.ones(4))
        >>> print(layout.kernels, layout.leaves["w"].inputs, layout.leaves["w"].outputs)
        {'w': True} (0,) (1,)
    """

    leaves: dict[str, LeafLayout] = field(hash=False)
    structure: jax.tree_util.PyTreeDef = field(compare=False)  # of the masks
    units: tuple[UnitClass, ...] = field(default=(), hash=False)

    @property
    def kernels(self) -> PyTree:
        """A mask of the leaves that the model multiplies its activations by."""
        self.require_known(self._mask("unknown"), "layout.kernels")
        return self._mask("kernel")

    @property
    def tables(self) -> PyTree:
        """A mask of the leaves whose rows are looked up, even if they are multiplied too."""
        return self._mask("table")

    @property
    def vectors(self) -> PyTree:
        """A mask of the other leaves that the model reads, such as biases and scales."""
        return self._mask("vector")

    def with_tables_as_kernels(self) -> "Layout":
        """A table's width is then its inputs, as it is for a head that is tied to the table."""

        def turned(x: LeafLayout) -> LeafLayout:
            if x.role != "table" or not x.outputs:
                return x
            sides: dict[str, Any] = {"inputs": x.outputs, "outputs": x.inputs}
            return replace(x, role="kernel", **sides, run_axis=x.outputs[-1], is_table=True)

        return replace(self, leaves={name: turned(x) for name, x in self.leaves.items()})

    def _mask(self, role: Role) -> PyTree:
        chosen = {name for name, leaf in self.leaves.items() if leaf.role == role}
        blank = jax.tree.unflatten(self.structure, [False] * self.structure.num_leaves)
        return jax.tree.map_with_path(lambda path, _: leaf_name(path) in chosen, blank)

    def require_known(self, flags: PyTree, owner: str) -> None:
        """Refuses the flagged leaves that may be kernels, since they would be skipped unseen."""
        for name, is_flagged in by_name(flags).items():
            if is_flagged and name in self.leaves and (reader := self.leaves[name].read_by):
                raise ValueError(
                    f"{owner} cannot tell whether the leaf {name!r} is a kernel, as it is read by "
                    f"{reader}, which is not understood. Leave it out with layout(..., exclude=) "
                    "or with the set's mask=. A set with mask= and axis= needs no layout"
                )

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
                f"the layout is of another tree: for {the_leaf(path, shape)}, it has {found.shape}."
                " Trace the very tree that is trained, and again after shrink"
            )
        return found

    def like(self, tree: PyTree) -> PyTree:
        """The entry for each leaf of `tree`."""
        return jax.tree.map_with_path(lambda path, x: self.of(path, jnp.shape(x)), tree)

    def __repr__(self) -> str:
        tables = [self._leaf_rows(), self._unit_rows()]
        return "\n\n".join(text_table(rows, len(rows[0])) for rows in tables if rows[1:])

    def _unit_rows(self) -> list[list[str]]:
        def first_of(names: list[str]) -> str:
            return "".join(names[:1]) + f" and {len(names) - 1} more" * (len(names) > 1)

        rows = [["units", "made by", "read by", "left whole, as it"]]
        for each in self.units:
            count = "×".join(map(str, (*each.layers, each.count)))
            rows.append(
                [count, *map(first_of, (each.writers, each.readers)), each.left_whole or ""]
            )
        return rows

    def _leaf_rows(self) -> list[list[str]]:
        rows = [["leaf", "shape", "role", "inputs", "outputs", "stack", "runs"]]
        for name, leaf in self.leaves.items():
            runs = () if leaf.run_axis is None else (leaf.run_axis,)
            axes = (",".join(map(str, x)) for x in (leaf.inputs, leaf.outputs, leaf.stack, runs))
            role = leaf.role + ", head" * leaf.is_head + f", in {leaf.read_by}" * bool(leaf.read_by)
            rows.append([name, "×".join(map(str, leaf.shape)), role, *axes])
        return rows


def require_layout(layout: object, owner: str) -> None:
    if not isinstance(layout, Layout | None):
        raise TypeError(
            f"the layout of {owner} must come from adaprox.layout(apply, params, *inputs), got a "
            f"{type(layout).__name__}; a mask such as layout.kernels goes in mask="
        )
