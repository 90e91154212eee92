"""Opens a program's calls and stacks into one graph, and evaluates it with some nodes replaced.

Half precision is computed in float32, since a runtime on a CPU has few operators for it.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from adaprox.tracing.control_flow import Flow, flow_of, rebuilt
from adaprox.tracing.primitives import rule_of
from adaprox.tracing.walker import Program, bind, dtype_of, name_of, shape_of, walk


@dataclass(eq=False)
class Node:
    """An array, which `run` makes from its operands' arrays."""

    shape: tuple[Any, ...]
    dtype: Any
    run: Callable[..., Any]
    operands: Sequence["Node"] = ()
    equation: JaxprEqn | None = None
    known: Any = None  # its value, if the model's inputs have no say in that
    uses: int = 0

    @classmethod
    def of(cls, x: Any, known: Any = None) -> "Node":
        return cls(jnp.shape(x), jax.typeof(x).dtype, lambda: x, known=known)

    @classmethod
    def constant(cls, x: Any) -> "Node":
        if widened(dtype := jax.typeof(x).dtype) != dtype:
            x = np.asarray(x, widened(dtype))
        return cls.of(x, known=x)

    @property
    def name(self) -> str:
        return name_of(self.equation) if self.equation else ""

    @property
    def params(self) -> Any:
        return self.equation.params if self.equation else {}


class Replacement(NamedTuple):
    """Another way to make a node's array."""

    run: Callable[..., Any]
    operands: Sequence[Node]


class Rewriter(NamedTuple):
    fold: Callable[[JaxprEqn, list[Any]], Sequence[Any] | None]  # results, from known operands
    replace: Callable[[Node], Replacement | None]  # it is asked about the last nodes first

    def evaluate(self, program: Program, inputs: Sequence[Node]) -> list[Any]:
        ends = self._follow(program, inputs)
        for node in ends:
            node.uses += 1
        arrays: dict[Node, Any] = {}
        plans: dict[Node, Replacement] = {}
        waiting = ends[::-1]
        while waiting:  # a deep model would overflow a recursion
            if (node := waiting[-1]) not in plans:
                plans[node] = self.replace(node) or Replacement(node.run, node.operands)
            run, operands = plans[node]
            if missing := [x for x in operands if x not in arrays]:
                waiting += missing[::-1]
            elif waiting.pop() not in arrays:
                arrays[node] = run(*(arrays[x] for x in operands))
        return [arrays[node] for node in ends]

    def _follow(self, program: Program, inputs: Sequence[Node]) -> list[Node]:
        return walk(program, inputs, self._results, Node.constant)

    def _results(self, equation: JaxprEqn, operands: list[Node]) -> Sequence[Node]:
        kind, results = rule_of(equation).kind, list(map(_type_of, equation.outvars))
        if kind == "identity" or (kind == "cast" and results[0][1] == operands[0].dtype):
            return operands
        is_choice = name_of(equation) == "select_n" and not operands[0].shape
        if is_choice and operands[0].known is not None:  # as in `jnp.var`
            return [operands[1 + int(operands[0].known)]]
        flow = flow_of(equation)
        if flow and flow.kind in ("call", "custom"):
            return self._follow(flow.bodies[0].program, operands)
        if flow and any(x.known is not None and len(x.shape) > 2 for x in flow.split(operands)[2]):
            return self._unrolled(equation, flow, operands)
        for node in operands:
            node.uses += 1
        if flow and flow.kind != "sealed":
            return self._around_bodies(equation, flow, operands)
        dtypes = {key: widened(x) for key, x in equation.params.items() if isinstance(x, np.dtype)}
        equation = equation.replace(params=equation.params | dtypes)
        known = [node.known for node in operands]
        values = self.fold(equation, known) if all(x is not None for x in known) else None
        nodes = _nodes_of(equation, lambda *arrays: bind(equation, arrays), operands)
        for node, value in zip(nodes, values or (), strict=False):
            node.known = value
        return nodes

    def _around_bodies(self, equation: JaxprEqn, flow: Flow, operands: list[Node]) -> list[Node]:
        """The bodies see which of the operands that they share are known."""
        shared, bodies = flow.split(operands)[0], [*flow.bodies, *flow.tests]
        known = {i: x for i, x in enumerate(shared) if x.known is not None}

        def run(*arrays: Any) -> Sequence[Any]:
            def body(number: int, rest: Sequence[Any] = (), *_: Any) -> list[Any]:
                given = [*arrays[: len(shared)], *rest]
                nodes = [
                    Node.of(x, known[i].known if i in known else None) for i, x in enumerate(given)
                ]
                return self.evaluate(bodies[number].program, bodies[number].inputs(nodes))

            return rebuilt(equation, flow, body, list(arrays))

        return _nodes_of(equation, run, operands)

    def _unrolled(self, equation: JaxprEqn, flow: Flow, operands: list[Node]) -> list[Node]:
        """A scan over layers, whose kernels a runtime can then lay out before it runs."""
        (shared, carry, stacks), length = flow.split(operands), equation.params["length"]
        outputs: list[Any] = [None] * length
        for step in range(length)[:: -1 if equation.params["reverse"] else 1]:
            layer = functools.partial(jax.lax.index_in_dim, index=step, keepdims=False)
            slices = [self._applied(layer, x) for x in stacks]
            ends = self._follow(flow.bodies[0].program, [*shared, *carry, *slices])
            carry, outputs[step] = ends[: flow.carried], ends[flow.carried :]
        stacked = (
            self._applied(lambda *x: jnp.stack(x), *each) for each in zip(*outputs, strict=True)
        )
        return [*carry, *stacked]

    def _applied(self, function: Callable[..., Any], *nodes: Node) -> Node:
        shapes = (jax.ShapeDtypeStruct(node.shape, node.dtype) for node in nodes)
        return self._follow(jax.make_jaxpr(function)(*shapes), nodes)[0]


def widened(dtype: Any) -> Any:
    return np.dtype(np.float32) if dtype in (jnp.bfloat16, jnp.float16) else dtype


def _type_of(atom: Any) -> tuple[tuple[Any, ...], Any]:
    return shape_of(atom), widened(dtype_of(atom))


def _nodes_of(equation: JaxprEqn, run: Callable[..., Any], operands: list[Node]) -> list[Node]:
    types = list(map(_type_of, equation.outvars))
    if len(types) == 1:
        return [Node(*types[0], lambda *arrays: run(*arrays)[0], operands, equation)]
    together = Node((), None, run, operands)
    return [Node(*each, operator.itemgetter(i), [together]) for i, each in enumerate(types)]
