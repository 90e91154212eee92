"""What is known of a model's axes: which keep one length, and which must keep their own."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

Axis: TypeAlias = int  # each axis of each array in the model has a number
Axes: TypeAlias = tuple[Axis, ...]
LeafAxis: TypeAlias = tuple[int, int]  # a leaf's number, and one of its axes
# A unit's slice of an array is 0 if its slices along these are. Empty if that is not known.
Zeroing: TypeAlias = frozenset[LeafAxis]
LONGEST_PRODUCT = 2**24  # places are followed one by one, and no layer has this many units


class TiedArray(NamedTuple):
    axes: Axes
    zeroed_by: tuple[Zeroing, ...]  # for each axis
    is_activation: bool

    @classmethod
    def plain(cls, axes: Axes, is_activation: bool = False) -> "TiedArray":
        return cls(axes, (frozenset(),) * len(axes), is_activation)


class Link(NamedTuple):
    """`whole` has the places of each part in turn, or those of an array whose axes they are."""

    kind: Literal["concatenation", "product"]
    whole: Axis
    parts: Axes


class Operand(NamedTuple):
    """An operand's axes, with those of the scans around it, and the ones that are mixed."""

    axes: Axes
    mixed: Axes


def is_long(length: Any) -> bool:
    """A length that `jax.export` leaves open is no int."""
    return isinstance(length, int) and length > 1


class Ties:
    def __init__(self) -> None:
        self.lengths: list[Any] = []
        self.links: list[Link] = []  # in the model's order
        self.fixed: dict[Axis, str] = {}  # why an axis must stay whole
        self.ends: dict[Axis, str] = {}  # the same, but these reasons are given first
        self.operands: list[Operand] = []
        self.writers: set[LeafAxis] = set()  # kernels' outputs
        self.readers: set[LeafAxis] = set()  # kernels' inputs
        self.heads: set[Axis] = set()  # along these, activations are multiplied pair by pair
        self.constants: set[Axis] = set()  # of arrays that are no leaves, and differ by place
        self._parents: list[Axis] = []

    def new_axis(self, length: Any) -> Axis:
        axis = len(self.lengths)
        self.lengths.append(length)
        self._parents.append(axis)
        if not is_long(length):
            self.fixed[axis] = "is taken apart one by one"
        return axis

    def new_axes(self, shape: Iterable[Any]) -> Axes:
        return tuple(map(self.new_axis, shape))

    def root(self, axis: Axis) -> Axis:
        """The axis that stands for all those joined to this one."""
        parents = self._parents
        while parents[axis] != axis:
            parents[axis] = parents[parents[axis]]
            axis = parents[axis]
        return axis

    def roots(self, axes: Iterable[Axis]) -> set[Axis]:
        return set(map(self.root, axes))

    def join(self, first: Axis, second: Axis) -> None:
        """Ties two axes place by place. One of length 1 is only broadcast along the other."""
        if is_long(self.lengths[first]) and is_long(self.lengths[second]):
            earlier, later = sorted((self.root(first), self.root(second)))
            self._parents[later] = earlier

    def fix(self, axes: Iterable[Axis], reason: str) -> None:
        for axis in axes:
            self.fixed.setdefault(axis, reason)

    def concatenate(self, whole: Axis, parts: Sequence[Axis]) -> None:
        parts = [part for part in parts if self.lengths[part] != 0]
        if all(isinstance(self.lengths[axis], int) for axis in (whole, *parts)):
            self.links.append(Link("concatenation", whole, tuple(parts)))
        else:
            self.fix((whole, *parts), "meets an axis of open length")

    def multiply(self, whole: Axis, parts: Sequence[Axis]) -> None:
        parts, length = [part for part in parts if self.lengths[part] != 1], self.lengths[whole]
        if len(parts) == 1:
            self.join(whole, *parts)
        elif is_long(length) and length <= LONGEST_PRODUCT:
            self.links.append(Link("product", whole, tuple(parts)))
        else:
            self.fix((whole, *parts), "is merged into an axis that is too long, or of open length")
