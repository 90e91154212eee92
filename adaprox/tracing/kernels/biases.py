"""Finds the bias that follows a product, perhaps after a batch norm's scaling."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var

from adaprox.core.precision import divide
from adaprox.tracing.kernels.products import KernelProduct
from adaprox.tracing.kernels.stages import Stage, needed_for
from adaprox.tracing.primitives import PASSING, rule_of
from adaprox.tracing.walker import Program, dtype_of, name_of, opened, shape_of, variables_in

SUMS, REORDERINGS = ("add", "sub"), ("reshape", "squeeze", "transpose")
TOLERANCE = 0.05  # of a trial shift, which half precision rounds


class Bias(NamedTuple):
    place: int  # its leaf's, among the program's inputs
    places: list[int]  # of all that `change` takes after the shift
    # From a shift of each of the product's outputs: the leaf's change, and whether that is exact.
    change: Callable[..., tuple[jax.Array, jax.Array]]


class Biases:
    def __init__(self, program: Program, leaves: int, weights: int) -> None:
        """Its first inputs are the `leaves`. Those after all the `weights` are a batch's."""
        self._jaxpr = jaxpr = opened(program)
        self._constants = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
        self._leaves, self._activations = set(jaxpr.invars[:leaves]), set(jaxpr.invars[weights:])
        self._maker = {x: i for i, equation in enumerate(jaxpr.eqns) for x in equation.outvars}
        self._users: dict[Var, list[JaxprEqn]] = defaultdict(list)
        for equation in jaxpr.eqns:
            for x in variables_in(equation.invars):
                self._users[x].append(equation)
                self._activations.update(equation.outvars if x in self._activations else ())

    def after(self, product: KernelProduct, result: Var) -> Bias | None:
        """The first that is added to nothing else, with only constant steps before it."""
        end = result
        while len(users := self._users[end]) == 1:
            name, others = name_of(users[0]), [x for x in users[0].invars if x is not end]
            is_linear = name in (*SUMS, "mul") or (name == "div" and users[0].invars[0] is end)
            if not (is_linear or name in REORDERINGS or rule_of(users[0]).kind in PASSING):
                break
            if self._activations.intersection(variables_in(others)):
                break
            [end, *_] = users[0].outvars
            if name in SUMS and (leaf := self._leaf_in(*others)):
                return self._bias(product, result, end, leaf)
        return None

    def _leaf_in(self, term: Any) -> Var | None:
        """One that goes into this term unscaled, and nowhere else. Layers may slice a stack."""
        if isinstance(term, Literal):
            return None
        users = self._users[term]
        starts = {x.params["start_indices"] for x in users if name_of(x) == "slice"}
        if len(users) > max(len(starts), 1):
            return None
        if term not in self._maker:
            return term if term in self._leaves else None
        equation = self._jaxpr.eqns[self._maker[term]]
        name, kind = name_of(equation), rule_of(equation).kind
        if name in (*SUMS, *REORDERINGS, "broadcast_in_dim", "slice") or kind in PASSING:
            return next(filter(None, map(self._leaf_in, equation.invars)), None)
        return None

    def _bias(self, product: KernelProduct, result: Var, end: Var, leaf: Var) -> Bias:
        equations, inputs = needed_for(self._jaxpr.eqns, self._maker, [end], {result})
        stage = Stage(equations, inputs, [], [])
        given = {x: place for place, x in enumerate(self._jaxpr.invars) if x in inputs}

        def change(shift: jax.Array, *arrays: Any) -> tuple[jax.Array, jax.Array]:
            known = self._constants | dict(zip(given, arrays, strict=True))
            zeros = jnp.zeros(shape_of(result), dtype_of(result))

            def summed(y: jax.Array, bias: jax.Array) -> jax.Array:
                values = known | {result: y, leaf: bias}
                return stage.run([values[x] for x in inputs], [end])[1][0].astype(shift.dtype)

            results, as_result = jax.vjp(product.results, zeros)
            [moved] = as_result(jnp.broadcast_to(shift, results.shape).astype(zeros.dtype))
            wanted = jax.jvp(lambda y: summed(y, known[leaf]), [zeros], [moved])[1]
            return _least_squares(lambda bias: summed(zeros, bias), known[leaf], wanted)

        return Bias(given[leaf], list(given.values()), change)


def _least_squares(run: Callable[..., Any], bias: Any, wanted: jax.Array) -> tuple[Any, Any]:
    """The change of the bias that moves the sum as `wanted`. Each entry of that has one of it."""
    forward = jax.linearize(run, bias)[1]
    backward = jax.linear_transpose(forward, bias)
    change = divide(backward(wanted)[0], backward(forward(jnp.ones_like(bias)))[0])
    gap = jnp.linalg.norm(forward(change.astype(bias.dtype)) - wanted)
    return change, gap <= TOLERANCE * jnp.linalg.norm(wanted)
