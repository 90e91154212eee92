"""A model's dependency graph: which axes are tied to one length, and which must keep their own.

It has the role of the graph in Fang and others, DepGraph: Towards Any Structural Pruning, 2023.
"""

import itertools
import math
import operator
from collections import Counter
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

    @property
    def is_product(self) -> bool:
        return self.kind == "product"


class Operand(NamedTuple):
    """An operand's axes, with those of the scans around it, and the ones that are mixed."""

    axes: Axes
    mixed: Axes


class Update(NamedTuple):
    """An array that is written into or appended to, and what comes of it."""

    before: Axes
    after: Axes


def is_long(length: Any) -> bool:
    """A length that `jax.export` leaves open is no int."""
    return isinstance(length, int) and length > 1


class DependencyGraph:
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
        self.updates: list[Update] = []
        self._parents: list[Axis] = []
        self._factors: dict[Axis, Axes] = {}

    def new_axis(self, length: Any) -> Axis:
        axis = len(self.lengths)
        self.lengths.append(length)
        self._parents.append(axis)
        if length in (0, 1):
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
        if not {self.lengths[first], self.lengths[second]} & {0, 1}:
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
        parts = [part for part in parts if self.lengths[part] != 1]
        if len(parts) == 1:
            self.join(whole, *parts)
        else:
            self.links.append(Link("product", whole, tuple(parts)))

    def regroup(self, first: Sequence[Axis], second: Sequence[Axis]) -> bool:
        """Ties two runs of axes that hold the same places, if they have their factors in common.

        From (batch, 32) to (4·batch, 8), it finds the 4 heads that 32 and 4·batch both hold.
        """
        if not _have_common_factors(*([self.lengths[a] for a in run] for run in (first, second))):
            return False
        first, second = list(first), list(second)
        while len(first) > 1 < len(second):
            if self.lengths[first[-1]] % self.lengths[second[-1]] != 0:
                first, second = second, first
            whole, part = first.pop(), second.pop()
            if (length := self.lengths[whole] // self.lengths[part]) != 1:
                first.append(self.new_axis(length))
            self.multiply(whole, [first[-1], part] if length != 1 else [part])
        [whole], parts = sorted((first, second), key=len)
        self.multiply(whole, parts)
        return True

    def settle(self) -> None:
        """Once all is joined. An axis that is merged and later split gets its own parts back."""
        while self._regroup_once():
            pass
        products = Counter(self.root(x.whole) for x in self.links if x.is_product)
        for axis in self.roots(range(len(self.lengths))):
            if not isinstance(self.lengths[axis], int) and products[axis] != 1:
                self.fix([axis], "has an open length")
        self._factors = {self.root(x.whole): x.parts for x in self.links if x.is_product}
        for link in list(self.links):
            is_open = not isinstance(self.lengths[link.whole], int)
            is_ambiguous = is_open and products[self.root(link.whole)] > 1
            if is_ambiguous or self.places(link.whole) > LONGEST_PRODUCT:
                self.fix((link.whole, *link.parts), "is merged into an axis that is too long")
                self.links.remove(link)

    def _regroup_once(self) -> bool:
        links, self.links = self.links, []
        first: dict[Axis, Link] = {}
        is_changed = False
        for link in links:
            earlier = first.setdefault(self.root(link.whole), link) if link.is_product else link
            if earlier is not link and self.regroup(earlier.parts, link.parts):
                is_changed = True
            else:
                self.links.append(link)
        return is_changed

    def places(self, axis: Axis) -> int:
        """Those that are told apart. Of an open length, they are those of its known factors."""
        if isinstance(length := self.lengths[axis], int):
            return length
        return math.prod(map(self.places, self._factors.get(self.root(axis), ())))


def _have_common_factors(*runs: list[Any]) -> bool:
    """Whether each product of one run's last lengths divides the other's, or is divided by them."""
    first, second = (list(itertools.accumulate(run[::-1], operator.mul)) for run in runs)
    return all(a % b == 0 or b % a == 0 for a in first for b in second)
