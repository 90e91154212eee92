"""Quantised weights as whole numbers and scales, which are found again from the weights."""

from typing import NamedTuple

import numpy as np

from adaprox.core.layout import Axes

DIGITS = 52  # of a float64, after the leading one


class Grid(NamedTuple):
    levels: int
    symmetric: bool
    inputs: Axes  # with these axes last, in this order, a group's members follow each other
    members: int

    def grouped(self, x: np.ndarray) -> np.ndarray:
        return x.transpose(self._order(x.ndim)).reshape(-1, self.members)

    def ungrouped(self, groups: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        order = self._order(len(shape))
        return groups.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))

    def _order(self, ndim: int) -> list[int]:
        return [*(axis for axis in range(ndim) if axis not in self.inputs), *self.inputs]

    @property
    def stride(self) -> int:
        """Even levels about 0 are the odd multiples of a scale."""
        return 2 if self.symmetric and self.levels % 2 == 0 else 1

    @property
    def middle(self) -> int:
        return (self.levels - 1) * self.stride // 2


class Coded(NamedTuple):
    """A weight is `scale·(stride·code − offset)`."""

    codes: np.ndarray
    scales: np.ndarray
    offsets: np.ndarray


def encode(grid: Grid, groups: np.ndarray, is_stored: np.ndarray) -> Coded | None:
    """None if the stored weights of some group are not on a grid."""
    x = groups.astype(np.float64)
    if not np.isfinite(x).all():
        return None
    exponents = np.frexp(abs(x).max(1, keepdims=True))[1] - DIGITS
    whole = np.ldexp(x, -exponents).astype(np.int64)
    divisors = np.gcd.reduce(abs(whole), axis=1, keepdims=True)
    multiples = whole // np.maximum(divisors, 1)
    offsets = -multiples.min(1, keepdims=True, initial=0)
    if grid.symmetric:
        offsets = np.full_like(offsets, grid.middle)
    codes = np.clip((multiples + offsets) // grid.stride, 0, grid.levels - 1)
    coded = Coded(codes, np.ldexp(divisors, exponents), offsets)
    return coded if (decode(grid, coded) == x)[is_stored].all() else None


def decode(grid: Grid, coded: Coded) -> np.ndarray:
    """Each product is exact in a float64. A 0 has no sign."""
    return coded.scales.astype(np.float64) * (grid.stride * coded.codes - coded.offsets) + 0.0
