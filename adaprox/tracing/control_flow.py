"""Calls, branches and loops in one form: the programs that they run, and on which operands."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from adaprox.tracing.primitives import rule_of
from adaprox.tracing.walker import Program, Value, name_of, opened, params_of, shape_of, walk

Marks: TypeAlias = list[Any]  # for each array a mark, or None if it is of no interest


class Body(NamedTuple):
    program: Program
    reads: Sequence[int]  # the operands that its inputs stand for

    def inputs(self, operands: Sequence[Value]) -> list[Value]:
        return [operands[i] for i in self.reads]


class Flow(NamedTuple):
    """The operands are shared, then carried, then sliced. The results are carried, then stacked.

    A "custom" call has a derivative of its own. A "sealed" one can be read, but only run as it is.
    """

    kind: Literal["call", "custom", "sealed", "cond", "while", "scan"]
    bodies: list[Body]  # any one of them gives the results
    tests: Sequence[Body] = ()  # whether a `while` goes on
    carried: int = 0
    sliced: int = 0

    def split(self, operands: list[Value]) -> tuple[list[Value], list[Value], list[Value]]:
        whole = len(operands) - self.sliced
        shared = whole - self.carried
        return operands[:shared], operands[shared:whole], operands[whole:]


def flow_of(equation: JaxprEqn) -> Flow | None:
    """None if it runs no program that is known. Capitals are those of `jax_remat3` and its kin."""
    params, every = params_of(equation), range(len(equation.invars))
    program = params.get("jaxpr", params.get("call_jaxpr", params.get("call")))
    match name_of(equation):
        case "jit" | "closed_call" | "eval_jaxpr" | "remat2" | "RematTraced":
            return Flow("call", [Body(program, every)])
        case "custom_jvp_call" | "custom_vjp_call":
            return Flow("custom", [Body(program, every)])
        case "CustomJVPTraced" | "CustomVJPTraced" | "VmapOf":
            return Flow("custom", [Body(_expanded(equation), every)])
        case "composite" | "custom_partitioning" | "custom_vmap_call" | "shard_map":
            return Flow("sealed", [Body(program, every)])
        case "custom_linear_solve":
            _, start, end, given = np.cumsum(params["const_lengths"])
            reads = [*every[start:end], *every[given:]]
            return Flow("sealed", [Body(params["jaxprs"].solve, reads)])
        case "cond":
            return Flow("cond", [Body(branch, every[1:]) for branch in params["branches"]])
        case "while":
            of_test, others = every[: params["cond_nconsts"]], every[params["cond_nconsts"] :]
            carry = others[params["body_nconsts"] :]
            test = Body(params["cond_jaxpr"], [*of_test, *carry])
            return Flow("while", [Body(params["body_jaxpr"], others)], [test], len(carry))
        case "scan":
            carried = _unsliced(equation.outvars, opened(program).outvars)
            sliced = len(every) - _unsliced(equation.invars, opened(program).invars)
            return Flow("scan", [Body(program, every)], (), carried, sliced)
    if getattr(equation.primitive.impl, "__module__", "").startswith("jax2onnx."):
        return Flow("call", [Body(_implemented(equation), every)])
    return None


def _unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(len(shape_of(a)) == len(shape_of(b)) for a, b in zip(outer, inner, strict=True))


def _expanded(equation: JaxprEqn) -> Program:
    primitive = equation.params["_prim"]
    expand = jax.make_jaxpr(lambda *flat: primitive.expand(*primitive.in_tree.unflatten(flat)))
    return expand(*(atom.aval for atom in equation.invars))


def _implemented(equation: JaxprEqn) -> Program:
    """While jax2onnx traces, its own primitives stand for JAX's and Flax's functions."""
    params = dict(equation.params)
    subscripts = [params.pop("equation")] if "equation" in params else []  # of an `einsum`
    run = functools.partial(equation.primitive.impl, *subscripts, **params)
    return jax.make_jaxpr(run)(*(atom.aval for atom in equation.invars))


def remade(call: JaxprEqn, body: Callable[..., Any], policy: Any = lambda own: own) -> Any:
    """`body`, under `remat` if the call was one. `policy` may change what that saves."""
    if "policy" not in (params := params_of(call)):
        return body
    prevent_cse = bool(np.any(params.get("prevent_cse", True)))  # it may have one for each operand
    return jax.checkpoint(body, policy=policy(params["policy"]), prevent_cse=prevent_cse)


def rebuilt(equation: JaxprEqn, flow: Flow, run: Callable[..., Any], operands: list[Any]) -> Any:
    """The same call, branch or loop, round other bodies.

    `run(number, carry and slices, step)` stands for one of the bodies, or of the tests after them.
    """
    _, carry, stacks = flow.split(operands)

    def step(carry: list[Any], sliced: tuple[list[Any], jax.Array]) -> tuple[Any, Any]:
        ends = run(0, [*carry, *sliced[0]], sliced[1])
        return ends[: flow.carried], ends[flow.carried :]

    def iteration(carry: list[Any]) -> list[Any]:
        """Under `vmap` there is a test for each example, and those that have ended stand still."""
        [goes_on], ends = run(1, carry), run(0, carry)
        flags = (jnp.expand_dims(goes_on, range(jnp.ndim(goes_on), jnp.ndim(x))) for x in carry)
        return list(map(jnp.where, flags, ends, carry)) if jnp.ndim(goes_on) else ends

    if flow.kind == "cond":
        branches = [functools.partial(run, i) for i in range(len(flow.bodies))]
        return jax.lax.switch(operands[0], branches)
    if flow.kind == "while":
        return jax.lax.while_loop(lambda carry: jnp.any(run(1, carry)[0]), iteration, carry)
    if flow.kind == "scan":
        options = {key: equation.params[key] for key in ("reverse", "unroll")}
        sliced = stacks, jnp.arange(equation.params["length"])
        carry, stacked = jax.lax.scan(step, carry, sliced, **options)
        return [*carry, *stacked]
    return remade(equation, lambda: run(0))()


class _IsRead(Exception):
    pass


def passed_along(equation: JaxprEqn, operands: Marks) -> Marks | None:
    """Which marked operand each result is. None if anything else is done with one."""
    try:
        return _handed_back(equation, operands)
    except _IsRead:
        return None


def _handed_back(equation: JaxprEqn, operands: Marks) -> Marks:
    def follow(body: Body) -> Marks:
        return walk(body.program, body.inputs(operands), _handed_back, lambda constant: None)

    if not any(operands):
        return [None] * len(equation.outvars)
    if rule_of(equation).kind == "identity":
        return operands
    if (flow := flow_of(equation)) is None or flow.kind in ("custom", "sealed"):
        raise _IsRead
    _, carry, stacks = flow.split(operands)
    ends, *others = map(follow, flow.bodies)
    if any(mark for test in flow.tests for mark in follow(test)) or any(x != ends for x in others):
        raise _IsRead
    is_stacked = flow.kind == "scan" and any([*stacks, *ends[flow.carried :]])
    if is_stacked or ends[: flow.carried] != carry:
        raise _IsRead
    return ends
