"""What is known of a model's axes: which keep one length, and which must keep their own."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

Axis: TypeAlias = int  # each axis of each array in the model has a number
LeafAxis: TypeAlias = tuple[int, int]  # a leaf's number, and one of its axes
LONGEST_PRODUCT = 2**24  # places are followed one by one, and no layer has this many units


class Concatenation(NamedTuple):
    """The places of `whole` are those of each of the `parts` in turn."""

    whole: Axis
    parts: tuple[Axis, ...]


class Product(NamedTuple):
    """The places of `whole` are those of an array whose axes are the `parts`."""

    whole: Axis
    parts: tuple[Axis, ...]


class Operand(NamedTuple):
    """An operand's axes, with those of the scans around it, and the ones that are mixed."""

    axes: tuple[Axis, ...]
    mixed: tuple[Axis, ...]


def is_long(length: Any) -> bool:
    """A length that `jax.export` leaves open is no int."""
    return isinstance(length, int) and length > 1


class Ties:
    def __init__(self) -> None:
        self.lengths: list[Any] = []
        self.links: list[Concatenation | Product] = []  # in the model's order
        self.fixed: dict[Axis, str] = {}  # why an axis must stay whole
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

    def new_axes(self, shape: Iterable[Any]) -> tuple[Axis, ...]:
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

    def fix_foremost(self, reasons: dict[Axis, str]) -> None:
        """Of the reasons for axes that are joined, the first is the one that is given."""
        self.fixed = reasons | self.fixed | reasons

    def concatenate(self, whole: Axis, parts: Sequence[Axis]) -> None:
        parts = [part for part in parts if self.lengths[part] != 0]
        if all(isinstance(self.lengths[axis], int) for axis in (whole, *parts)):
            self.links.append(Concatenation(whole, tuple(parts)))
        else:
            self.fix((whole, *parts), "meets an axis of open length")

    def multiply(self, whole: Axis, parts: Sequence[Axis]) -> None:
        parts, length = [part for part in parts if self.lengths[part] != 1], self.lengths[whole]
        if len(parts) == 1:
            self.join(whole, *parts)
        elif is_long(length) and length <= LONGEST_PRODUCT:
            self.links.append(Product(whole, tuple(parts)))
        else:
            self.fix((whole, *parts), "is merged into an axis that is too long, or of open length")
