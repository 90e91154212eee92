"""What balls and the simplex share: a size, and groups that each have that size."""

from adaprox.core.layout import Layout
from adaprox.core.masks import Mask
from adaprox.core.precision import PyTree
from adaprox.core.validation import refuse_schedule, require_non_negative, require_single_number
from adaprox.geometry.solve_groups import axis_or_layout
from adaprox.geometry.terms import Center, Constraint
from adaprox.solvers.reductions import Axis


class GroupedSet(Constraint):
    """A set of a given size, over the whole tree or over each group."""

    numbers = ("size",)

    def __init__(
        self,
        size: PyTree,
        axis: Axis,
        mask: Mask,
        center: Center = None,
        layout: Layout | None = None,
    ) -> None:
        super().__init__(mask=mask, center=center, layout=layout)
        is_whole = axis is None and layout is None
        self.size, self.axis = size, None if is_whole else axis_or_layout(self.name, axis, layout)
        named = {f"the radius of {self.name}": size}
        refuse_schedule(**named)
        require_non_negative(**named)
        if is_whole:
            require_single_number(**named)
