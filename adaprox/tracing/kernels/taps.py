"""Runs a traced loss with its stacks unrolled, and hands out each kernel's inputs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from adaprox.core.masks import some_of
from adaprox.core.sharding import REPLICATED, resharded
from adaprox.tracing.control_flow import Flow, flow_of, passed_along
from adaprox.tracing.kernels.kernel_views import KernelView, Output, Value, view_of_result
from adaprox.tracing.kernels.products import KernelProduct
from adaprox.tracing.primitives import PASSING, rule_of
from adaprox.tracing.walker import Program, bind, name_of, shape_of, walk


class Use(NamedTuple):
    product: KernelProduct
    view: KernelView

    @property
    def is_routed(self) -> bool:
        return self.view.is_looked_up or self.product.is_ragged


class Tap(NamedTuple):
    """One use's arrays. In a scan that was not unrolled, their first axes count its steps."""

    rows: Any  # (groups, rows, inputs)
    routes: Any  # (groups, rows): the matrix that each row goes to, if the model chooses that
    result: Any
    residual: Any = None  # (groups, rows, outputs): the activation that the result is added to


# What is to stand for a numbered use's result, in these steps of the scans round it.
OnResult = Callable[[int, Use, tuple[jax.Array, ...], jax.Array], jax.Array]
OnLookup = Callable[[KernelView, jax.Array], jax.Array]  # the same for a table's rows


class Tapper:
    """One run. `uses` and `taps` grow as it goes."""

    def __init__(
        self,
        on_result: OnResult = lambda number, use, steps, result: result,
        on_lookup: OnLookup = lambda table, rows: rows,
    ) -> None:
        self.uses: list[Use] = []
        self.taps: list[Tap] = []
        self._on_result, self._on_lookup = on_result, on_lookup
        self._steps: list[jax.Array] = []

    def run(self, program: Program, inputs: Sequence[Value]) -> list[Value]:
        return walk(program, inputs, self._results, Value)

    def _results(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        rule, views = rule_of(equation), [x.view for x in operands]
        flow = flow_of(equation) if any(views) else None
        if flow and flow.kind in ("call", "custom"):
            return self.run(flow.bodies[0].program, operands)
        if flow and flow.kind == "scan":
            return self._scan(equation, flow, operands)
        if rule.kind == "product" and (side := _kernel_side(operands)) is not None:
            return [self._product(KernelProduct(equation, side), operands)]
        arrays = bind(equation, [x.array for x in operands])
        if equation.primitive.name == "gather" and views[0] and views[0].is_table:
            arrays = [self._on_lookup(views[0], *arrays)]
        if rule.kind in PASSING:
            return [x._replace(array=array) for x, array in zip(operands, arrays, strict=True)]
        made = (view_of_result(equation, operands, i) for i in range(len(arrays)))
        if (found := passed_along(equation, views) if flow else made) is None:
            raise out_of_reach(views, f"is used inside {name_of(equation)}")
        is_activation = any(x.is_activation for x in operands)
        last_use = max((x.last_use for x in operands), default=-1)
        output = self._as_output(equation, operands)
        pairs = zip(arrays, found, strict=True)
        return [Value(array, is_activation, view, output, last_use) for array, view in pairs]

    def _as_output(self, equation: JaxprEqn, operands: list[Value]) -> Output | None:
        """Follows a kernel's result as far as a residual sum, and taps the other term there."""
        name, own = equation.primitive.name, max(operands, key=lambda x: x.last_use, default=None)
        if own is None or (output := own.output) is None:
            return None
        shape = jnp.shape(own.array)
        if name == "transpose":
            back = np.argsort(equation.params["permutation"])
            return Output(output.use, lambda x: output.as_result(x.transpose(back)))
        if name == "reshape" and not equation.params["dimensions"]:
            return Output(output.use, lambda x: output.as_result(x.reshape(shape)))
        if name != "add" or shape != shape_of(equation.outvars[0]):
            return None
        other = operands[1] if own is operands[0] else operands[0]
        if not other.is_activation:
            return output
        if other.last_use < output.use:
            term = output.as_result(jnp.broadcast_to(_whole(other.array), shape))
            residual = self.uses[output.use].product.results(term)
            self.taps[output.use] = self.taps[output.use]._replace(residual=residual)
        return None

    def _activation(self, array: Any) -> Value:
        return Value(array, is_activation=True, last_use=len(self.uses) - 1)

    def _product(self, product: KernelProduct, operands: list[Value]) -> Value:
        view = operands[product.side].view
        if not (view and view.coordinates and product.is_understood):
            raise out_of_reach([view], "is transformed before it is multiplied")
        use, rows = Use(product, view), product.rows(_whole(operands[1 - product.side].array))
        routes = None
        if use.is_routed:
            of_groups = product.matrices(view.coordinates("matrix", lambda x: x))[:, 0, 0]
            routes = jnp.broadcast_to(of_groups[:, None], (len(of_groups), rows.shape[1]))
        if product.is_ragged:
            ends = operands[2].array.cumsum()
            groups = jnp.searchsorted(ends, jnp.arange(rows.shape[1]), "right")
            routes = of_groups.at[groups].get(mode="fill", fill_value=-1)[None]
        [result] = bind(product.equation, [x.array for x in operands])
        tap = Tap(rows if view.scale == 1 else rows * view.scale, routes, result)
        self.uses.append(use)
        self.taps.append(tap)
        number = len(self.uses) - 1
        result = self._on_result(number, use, tuple(self._steps), result)
        return self._activation(result)._replace(output=Output(number))

    def _scan(self, equation: JaxprEqn, flow: Flow, operands: list[Value]) -> list[Value]:
        shared, carry, stacks = flow.split(operands)
        if any(x.view for x in carry):
            raise out_of_reach([x.view for x in carry], "is carried by a scan")
        shared = [x._replace(output=None) for x in shared]
        body = functools.partial(self._step, flow.bodies[0].program, shared)
        scan = self._unrolled if any(x.view for x in stacks) else self._rolled
        ends = scan(body, [x.array for x in carry], stacks, equation.params)
        return list(map(self._activation, ends))

    def _step(self, body: Program, shared: list[Value], carry: Any, slices: list[Value]) -> Any:
        inputs = [*shared, *map(self._activation, carry), *slices]
        ends = [x.array for x in self.run(body, inputs)]
        return ends[: len(carry)], ends[len(carry) :]

    def _unrolled(self, body: Any, carry: Any, stacks: list[Value], params: Any) -> list[Any]:
        outputs: list[Any] = [None] * params["length"]
        for step in range(len(outputs))[:: -1 if params["reverse"] else 1]:
            layer = functools.partial(jax.lax.index_in_dim, index=step, keepdims=False)
            slices = [
                Value(layer(x.array), x.is_activation, x.view and x.view.then(layer))
                for x in stacks
            ]
            carry, outputs[step] = body(carry, slices)
        return [*carry, *map(jnp.stack, zip(*outputs, strict=True))]

    def _rolled(self, body: Any, carry: Any, stacks: list[Value], params: Any) -> list[Any]:
        """Its steps share their kernels, as those of a recurrent layer do."""
        earlier = len(self.uses)

        def step(carry: Any, each: Any) -> Any:
            count, slices = each
            del self.uses[earlier:], self.taps[earlier:]  # JAX may trace a body twice
            values = [Value(x, like.is_activation) for x, like in zip(slices, stacks, strict=True)]
            self._steps.append(count)
            carry, outputs = body(carry, values)
            self._steps.pop()
            return carry, (outputs, self.taps[earlier:])

        each = jnp.arange(params["length"]), [x.array for x in stacks]
        carry, (outputs, taps) = jax.lax.scan(step, carry, each, reverse=params["reverse"])
        self.taps[earlier:] = taps
        return [*carry, *outputs]


def _whole(x: Any) -> jax.Array:
    return resharded(REPLICATED, x)


def _kernel_side(operands: list[Value]) -> int | None:
    sides = (side for side in (1, 0) if operands[side].view and operands[1 - side].is_activation)
    return next(sides, None)


def out_of_reach(views: Sequence[KernelView | None], fault: str) -> ValueError:
    names = some_of(sorted({name for view in views if view for name in view.kernels}))
    return ValueError(
        f"compress cannot see the inputs of {names}, which {fault}. Leave it out with mask="
    )
