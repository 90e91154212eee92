"""How units must go, for the kernels that read them to keep whole groups of a format."""

import math
from collections.abc import Mapping

import numpy as np

from adaprox.core.layout import Layout, UnitClass, UnitSlices
from adaprox.formats.groups import Groups


def units_for(inputs: int, units: UnitClass, layout: Layout) -> int:
    """The fewest units that give each of their readers a multiple of so many inputs."""

    def width(slices: UnitSlices) -> int:
        leaf = layout.leaves[slices.leaf]
        others = tuple(axis for axis in leaf.inputs if axis != slices.place.axis)
        return slices.place.owners.count(0) * leaf.size_of(others)

    return math.lcm(*(inputs // math.gcd(inputs, width(x)) for x in units.slices if x.reads))


def block_of(units: UnitClass, groups: Mapping[str, Groups]) -> int:
    """The shortest runs of units that no group crosses. It is 1 if there are none such."""
    members = [_by_group(x, groups[x.leaf]) for x in units.slices if x.leaf in groups]
    for block in (n for n in range(1, units.count) if units.count % n == 0):
        if all(not np.ptp(each // block, axis=1).any() for each in members):
            return block
    return 1


def _by_group(slices: UnitSlices, groups: Groups) -> np.ndarray:
    """The unit of each weight in each group of one output. A single group may lose any."""
    axis, lengths = slices.place.axis, [groups.shape[axis] for axis in groups.inputs]
    if axis not in groups.inputs or math.prod(lengths) == groups.size:
        return np.zeros((0, 1), int)
    owners = np.reshape(slices.place.owners, [-1 if each == axis else 1 for each in groups.inputs])
    return np.broadcast_to(owners, lengths).reshape(-1, groups.size)
