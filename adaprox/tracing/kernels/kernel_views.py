"""Arrays that are made from kernels on their way to a product, and which weight lies where in them.

That is found by moving the weights' coordinates in the way that the weights were moved.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from adaprox.tracing.kernels.matrices import Coordinate, Kernel
from adaprox.tracing.primitives import MOVING, rule_of
from adaprox.tracing.walker import bind, shape_of

Indices = Callable[[Any], Any]  # what stands for an array of indices that the model computes


class KernelView(NamedTuple):
    kernels: frozenset[str]
    coordinates: Callable[[Coordinate, Indices], jax.Array] | None  # −1 where no kernel's weight is
    is_looked_up: bool = False  # the model computes which layers it holds
    scale: float = 1.0
    is_table: bool = False  # the rows that are gathered from it are activations
    whole: Kernel | None = None  # if it is this one, with no weight moved

    @classmethod
    def of(cls, kernel: Kernel) -> "KernelView":
        names, is_table = frozenset({kernel.name}), kernel.leaf.is_table
        return cls(
            names, lambda which, _: kernel.coordinates(which), is_table=is_table, whole=kernel
        )

    def then(self, move: Callable[[jax.Array], jax.Array]) -> "KernelView":
        before = self.coordinates
        after = before and (lambda *query: move(before(*query)))
        return self._replace(coordinates=after, whole=None)


class Output(NamedTuple):
    """An array that is a kernel's result, but for a bias and the order of its axes."""

    use: int
    as_result: Callable[[jax.Array], jax.Array] = lambda x: x  # undoes the reordering


class Value(NamedTuple):
    array: Any
    is_activation: bool = False  # it depends on the batch
    view: KernelView | None = None
    output: Output | None = None
    last_use: int = -1  # the latest use of a kernel that it may depend on


def view_of_result(equation: JaxprEqn, operands: Sequence[Value], result: int) -> KernelView | None:
    """None if it is no kernel any more. It has no coordinates if the weights were transformed."""
    views = [x.view for x in operands if x.view]
    if not views or any(x.is_activation and not x.view and _is_float(x) for x in operands):
        return None
    if views[0].is_table and equation.primitive.name == "gather":
        return None
    kernels = frozenset().union(*(view.kernels for view in views))
    if all(view.coordinates for view in views) and len({view.scale for view in views}) == 1:
        if rule_of(equation).kind in MOVING:
            return _moved(equation, operands, result, views[0]._replace(kernels=kernels))
        if len(views) == 1 and (view := _shifted_or_scaled(equation, operands, views[0])):
            return view
    return KernelView(kernels, None, is_table=all(view.is_table for view in views))


def _is_float(x: Value) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(x.array), jnp.inexact))


def _moved(
    equation: JaxprEqn, operands: Sequence[Value], result: int, view: KernelView
) -> KernelView:
    def stand_in(x: Value, which: Coordinate, indices: Indices) -> Any:
        if x.view and x.view.coordinates:
            return x.view.coordinates(which, indices)
        if _is_float(x):
            return jnp.full(jnp.shape(x.array), -1, np.float32)
        return indices(x.array) if isinstance(x.array, jax.core.Tracer) else x.array

    def coordinates(which: Coordinate, indices: Indices) -> jax.Array:
        return bind(equation, [stand_in(x, which, indices) for x in operands])[result]

    is_looked_up = any(
        x.view.is_looked_up if x.view else isinstance(x.array, jax.core.Tracer) and not _is_float(x)
        for x in operands
    )
    return view._replace(coordinates=coordinates, is_looked_up=is_looked_up, whole=None)


def _shifted_or_scaled(
    equation: JaxprEqn, operands: Sequence[Value], view: KernelView
) -> KernelView | None:
    """A change of the kernel passes through a sum, as with an adapter, or a constant factor."""
    name, shape = equation.primitive.name, shape_of(equation.outvars[0])
    if name == "add":
        return view.then(lambda x: jnp.broadcast_to(x, shape))
    if name == "mul" or (name == "div" and operands[0].view):
        [other] = (x.array for x in operands if not x.view)
        if not isinstance(other, jax.core.Tracer) and not np.shape(other):
            return view._replace(scale=view.scale * float(other) ** (1 if name == "mul" else -1))
    return None
