"""Follows a model's inputs and leaves through its jaxpr, and gathers the uses of the leaves."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from jax.extend.core import JaxprEqn

from adaprox.tracing.leaf_uses import PRODUCTS, LeafUse, as_kernel, as_table
from adaprox.tracing.leaf_views import LeafView, through
from adaprox.tracing.walker import Program, called_by, scan_counts, shape_of, walk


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


def surviving_views(origins: Sequence[Origin]) -> list[LeafView]:
    """A leaf that meets an activation becomes one."""
    if any(origin.is_activation and not origin.views for origin in origins):
        return []
    return [view for origin in origins for view in origin.views]


def either(*origins: Origin) -> Origin:
    return mixed(origins).with_views(surviving_views(origins))


class Dataflow:
    """One walk of a model. `uses` and `scanned` grow as it goes."""

    def __init__(self) -> None:
        self.uses: list[LeafUse] = []
        self.scanned: set[tuple[int, int]] = set()  # a leaf, and an axis that a scan runs over

    def follow(self, program: Program, inputs: Sequence[Origin]) -> list[Origin]:
        return walk(program, inputs, self._results, lambda _: Origin())

    def _results(self, equation: JaxprEqn, operands: list[Origin]) -> list[Origin]:
        name = equation.primitive.name
        if name == "scan":
            return self._scan(equation, operands)
        if name == "while":
            return self._while(equation, operands)
        if name == "cond":
            ends = (self.follow(branch, operands[1:]) for branch in equation.params["branches"])
            return [_depending(either(*each), operands[0]) for each in zip(*ends, strict=True)]
        if inner := called_by(equation):
            return self.follow(inner, operands)
        if name == "optimization_barrier":
            return operands
        result = mixed(operands)
        if not any(operand.views for operand in operands):
            return [result] * len(equation.outvars)
        if name in PRODUCTS:
            return [self._product(equation, operands, result)]
        if name == "gather":
            views = [self._look_up(view, equation) for view in operands[0].views]
        else:
            views = surviving_views(operands[:1] if name == "dynamic_slice" else operands)
        return [
            result.with_views(through(view, equation, shape_of(atom)) for view in views)
            for atom in equation.outvars
        ]

    def _product(self, equation: JaxprEqn, operands: list[Origin], result: Origin) -> Origin:
        sides = (side for side in (0, 1) if operands[1 - side].is_activation)
        found = (as_kernel(view, equation, side) for side in sides for view in operands[side].views)
        uses = list(filter(None, found))
        self.uses += uses
        return (
            result._replace(last_kernels=sum({1 << use.leaf for use in uses})) if uses else result
        )

    def _look_up(self, view: LeafView, equation: JaxprEqn) -> LeafView:
        if (use := as_table(view, equation)) is None:
            return view
        self.uses.append(use)
        return view._replace(is_looked_up=True)

    def _scan(self, equation: JaxprEqn, operands: list[Origin]) -> list[Origin]:
        body, (whole, carried) = equation.params["jaxpr"], scan_counts(equation)
        slices = list(map(self._one_slice, operands[whole:]))
        ends = self._repeat(
            lambda carry: self.follow(body, [*operands[: whole - carried], *carry, *slices]),
            operands[whole - carried : whole],
        )
        return ends[:carried] + [
            end.with_views(view.placed([None, *range(len(view.axes))], shape) for view in end.views)
            for end, shape in zip(
                ends[carried:], map(shape_of, equation.outvars[carried:]), strict=True
            )
        ]

    def _one_slice(self, origin: Origin) -> Origin:
        self.scanned |= {(view.leaf, axis) for view in origin.views for axis in view.leaf_axes([0])}
        return origin.with_views(view._replace(axes=view.axes[1:]) for view in origin.views)

    def _while(self, equation: JaxprEqn, operands: list[Origin]) -> list[Origin]:
        params = equation.params
        first, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def iteration(carry: list[Origin]) -> list[Origin]:
            [goes_on] = self.follow(params["cond_jaxpr"], [*operands[:first], *carry])
            ends = self.follow(params["body_jaxpr"], [*operands[first:start], *carry])
            return list(map(functools.partial(_depending, on=goes_on), ends))

        return self._repeat(iteration, operands[start:])

    def _repeat(
        self, body: Callable[[list[Origin]], list[Origin]], carry: list[Origin]
    ) -> list[Origin]:
        """The body's outputs once its carry has settled. Only that last walk's uses count."""
        earlier = len(self.uses)
        while True:
            ends = body(carry)
            settled = list(map(_carried, carry, ends))
            if settled == carry:
                return ends
            carry = settled
            del self.uses[earlier:]


def _carried(before: Origin, after: Origin) -> Origin:
    """A carry is a leaf only if every iteration hands it on as that leaf."""
    return mixed([before, after]).with_views(before.views & after.views)


def _depending(origin: Origin, on: Origin) -> Origin:
    return mixed([origin, on]).with_views(origin.views)
