"""Follows a model's inputs and leaves through its jaxpr, and gathers the uses of the leaves."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jax.extend.core import JaxprEqn

from adaprox.tracing.control_flow import Body, Flow, flow_of
from adaprox.tracing.leaf_uses import LeafUse, as_kernel, as_table
from adaprox.tracing.leaf_views import LeafView, through
from adaprox.tracing.primitives import MOVING, PASSING, rule_of
from adaprox.tracing.walker import Program, name_of, shape_of, walk


class Origin(NamedTuple):
    """Where an array comes from. A set of leaves is an integer, with a bit for each."""

    is_activation: bool = False  # it depends on the model's inputs
    leaves: int = 0  # all that it depends on
    last_kernels: int = 0  # those whose outputs reach it past no other kernel
    views: frozenset[LeafView] = frozenset()  # of the leaves that it is, rearranged or scaled

    def with_views(self, views: Iterable[LeafView | None]) -> "Origin":
        return self._replace(views=frozenset(filter(None, views)))


def mixed(origins: Iterable[Origin]) -> Origin:
    """Of an array that is computed from these, and is no leaf any more."""
    is_activation, leaves, last_kernels = False, 0, 0
    for origin in origins:
        is_activation |= origin.is_activation
        leaves |= origin.leaves
        last_kernels |= origin.last_kernels
    return Origin(is_activation, leaves, last_kernels)


def surviving_views(origins: Sequence[Origin]) -> list[tuple[int, LeafView]]:
    """Each with its origin's number. A leaf that meets an activation becomes one."""
    if any(origin.is_activation and not origin.views for origin in origins):
        return []
    return [(i, view) for i, origin in enumerate(origins) for view in origin.views]


def either(origins: Sequence[Origin], choice: Sequence[Origin]) -> Origin:
    """Of an array that is one of these, as `choice` decides."""
    return mixed([*origins, *choice]).with_views(view for _, view in surviving_views(origins))


class Dataflow:
    """One walk of a model. What it finds grows as it goes."""

    def __init__(self) -> None:
        self.uses: list[LeafUse] = []
        self.scanned: set[tuple[int, int]] = set()  # a leaf, and an axis that a scan runs over
        self.unknown: dict[int, str] = {}  # a leaf, and what reads it that is not in the table
        self.escaped = 0  # the leaves that reach a side effect, such as a write to a reference

    def follow(self, program: Program, inputs: Sequence[Origin]) -> list[Origin]:
        return walk(program, inputs, self._results, lambda _: Origin())

    def _results(self, equation: JaxprEqn, operands: list[Origin]) -> list[Origin]:
        name, rule, result = name_of(equation), rule_of(equation), mixed(operands)
        if flow := flow_of(equation):
            return self._nested(equation, flow, operands)
        if rule.kind in PASSING:
            return operands
        if equation.effects and rule.kind == "unknown":
            self.escaped |= result.leaves
            result = result._replace(is_activation=True)
        if not any(operand.views for operand in operands):
            return [result] * len(equation.outvars)
        if rule.kind == "product":
            return [self._product(equation, operands, result)]
        if rule.axes(equation) is None and rule.kind not in MOVING:
            views_read = (view for operand in operands for view in operand.views)
            self.unknown |= {view.leaf: name for view in views_read if view.is_matrix}
        if name == "gather":
            views = [(0, self._look_up(view, equation)) for view in operands[0].views]
        else:
            views = surviving_views(operands[:1] if name == "dynamic_slice" else operands)
        return [
            result.with_views(through(view, equation, i, shape_of(atom)) for i, view in views)
            for atom in equation.outvars
        ]

    def _product(self, equation: JaxprEqn, operands: list[Origin], result: Origin) -> Origin:
        sides = (side for side in (0, 1) if operands[1 - side].is_activation)
        found = (as_kernel(view, equation, side) for side in sides for view in operands[side].views)
        uses = list(filter(None, found))
        self.uses += uses
        kernels = sum({1 << use.leaf for use in uses})
        return result._replace(last_kernels=kernels or result.last_kernels)

    def _look_up(self, view: LeafView, equation: JaxprEqn) -> LeafView:
        """What is looked up is laid out by the ids, so only its width is still the leaf's."""
        if (use := as_table(view, equation)) is None:
            return view
        self.uses.append(use)
        paired = equation.params["dimension_numbers"].operand_batching_dims
        axes = tuple(() if i in paired else axis for i, axis in enumerate(view.axes))
        return LeafView(view.leaf, axes, is_looked_up=True)

    def _nested(self, equation: JaxprEqn, flow: Flow, operands: list[Origin]) -> list[Origin]:
        """A loop is walked until its carry has settled. Only that last walk's uses count."""
        shared, carry, stacks = flow.split(operands)
        slices, earlier = list(map(self._one_slice, stacks)), len(self.uses)

        def run(body: Body) -> list[Origin]:
            return self.follow(body.program, body.inputs([*shared, *carry, *slices]))

        while True:
            choice = shared[:1] if flow.kind == "cond" else [run(test)[0] for test in flow.tests]
            ends = [either(each, choice) for each in zip(*map(run, flow.bodies), strict=True)]
            if (settled := list(map(_carried, carry, ends))) == carry:
                break
            carry = settled
            del self.uses[earlier:]
        for i in range(flow.carried, len(ends)) if flow.kind == "scan" else ():
            shape = shape_of(equation.outvars[i])
            sources = [None, *range(len(shape) - 1)]
            ends[i] = ends[i].with_views(view.placed(sources, shape) for view in ends[i].views)
        return ends

    def _one_slice(self, origin: Origin) -> Origin:
        self.scanned |= {(view.leaf, axis) for view in origin.views for axis in view.leaf_axes([0])}
        return origin.with_views(view._replace(axes=view.axes[1:]) for view in origin.views)


def _carried(before: Origin, after: Origin) -> Origin:
    """A carry is a leaf only if every iteration hands it on as that leaf."""
    return mixed([before, after]).with_views(before.views & after.views)
