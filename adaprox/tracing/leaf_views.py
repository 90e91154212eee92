"""Follows a leaf's axes through the operations that move, resize or merge them."""

import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from jax.extend.core import JaxprEqn

from adaprox.tracing.primitives import MOVING, rule_of
from adaprox.tracing.walker import name_of


class Factor(NamedTuple):
    """A part of an array's axis. One that a reshape has merged has several, the major one first."""

    leaf_axis: int | None  # None if it comes from elsewhere, as by broadcasting
    length: Fraction


Axis: TypeAlias = tuple[Factor, ...]


class LeafView(NamedTuple):
    """How the axes of one leaf lie in an array that was made from it."""

    leaf: int
    axes: tuple[Axis, ...]
    is_looked_up: bool = False  # the array holds the slices that some ids have chosen

    @classmethod
    def whole(cls, leaf: int, shape: tuple[int, ...]) -> "LeafView":
        return cls(leaf, tuple((Factor(axis, Fraction(n)),) for axis, n in enumerate(shape)))

    @property
    def is_matrix(self) -> bool:
        """Whether it has several of the leaf's axes, as a kernel or a table does."""
        return len({f.leaf_axis for axis in self.axes for f in axis if f.length > 1} - {None}) > 1

    def leaf_axes(self, array_axes: Iterable[int]) -> list[int]:
        factors = (factor for axis in array_axes for factor in self.axes[axis])
        return [factor.leaf_axis for factor in factors if factor.leaf_axis is not None]

    def placed(self, sources: Sequence[int | None], shape: tuple[int, ...]) -> "LeafView":
        """In an array of this shape, each of whose axes is one of ours, or a new one."""
        axes = (() if source is None else self.axes[source] for source in sources)
        return self._replace(axes=tuple(map(_resized, axes, shape)))

    def reshaped(self, shape: tuple[int, ...]) -> "LeafView":
        factors = list(itertools.chain(*self.axes))
        spans = list(zip(factors, _spans([factor.length for factor in factors]), strict=True))

        def overlaps(low: Fraction, high: Fraction) -> Axis:
            shared = ((f, min(b, high) / max(a, low), (a, b) == (low, high)) for f, (a, b) in spans)
            return tuple(Factor(f.leaf_axis, n) for f, n, is_same in shared if n > 1 or is_same)

        return self._replace(axes=tuple(itertools.starmap(overlaps, _spans(shape))))


def _spans(lengths: Sequence[Fraction | int]) -> list[tuple[Fraction, Fraction]]:
    """Each length's running product, before it and after. A reshape keeps these places."""
    products = itertools.accumulate(lengths, operator.mul, initial=Fraction(1))
    return list(itertools.pairwise(products))


def _resized(axis: Axis, length: int) -> Axis:
    """An axis that is indexed down to one entry, or broadcast from one, is the leaf's no more."""
    before = math.prod(factor.length for factor in axis)
    if axis and before == length:
        return axis
    if 1 in (before, length):
        return (Factor(None, Fraction(length)),)
    major, *minor = axis
    return (Factor(major.leaf_axis, major.length * length / before), *minor)


def through(
    view: LeafView, equation: JaxprEqn, operand: int, shape: tuple[int, ...]
) -> LeafView | None:
    """An operand's view in a result of this shape. None if the leaf's axes do not survive."""
    rule, rank = rule_of(equation), len(view.axes)
    if 0 in shape or not (rule.kind in MOVING or rank == len(shape)):
        return None
    if name_of(equation) == "reshape":
        order = equation.params["dimensions"] or range(rank)
        return view._replace(axes=tuple(view.axes[axis] for axis in order)).reshaped(shape)
    if (maps := rule.axes(equation)) is None:
        return None
    sources = {to: axis for axis, to in maps[operand].items()}
    return view.placed([sources.get(axis) for axis in range(len(shape))], shape)
