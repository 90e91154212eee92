"""What balls and the simplex share: a size, and groups that each have that size."""

from adaprox.core.precision import PyTree
from adaprox.core.validation import refuse_schedule, require_non_negative, require_single_number
from adaprox.geometry.masks import Mask
from adaprox.geometry.solve_groups import require_axis
from adaprox.geometry.terms import Center, Constraint
from adaprox.solvers.reductions import Axis


class GroupedSet(Constraint):
    """A set of a given size, over the whole tree or over each group."""

    numbers = ("size",)

    def __init__(self, size: PyTree, axis: Axis, mask: Mask, center: Center = None) -> None:
        super().__init__(mask=mask, center=center)
        self.size, self.axis = size, axis
        named = {f"the radius of {self.name}": size}
        refuse_schedule(**named)
        require_non_negative(**named)
        if axis is None:
            require_single_number(**named)
        else:
            require_axis(self.name, axis)
