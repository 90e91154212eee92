"""Runs a traced function with its tables replaced by calls that look up rows.

It works on the jaxpr, so it sees every use of a table, whichever module makes it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from adaprox.core.sharding import resharded
from adaprox.tracing.walker import Program, called_by, opened, walk


class Misuse(NamedTuple):
    """Something that is done with a table, and has no lazy form."""

    description: str
    may_hide_lookups: bool = False  # it happens in a loop or a branch that is not looked into


LookUp: TypeAlias = Callable[[str, jax.Array], jax.Array]  # (a table's name, ids) -> their rows
OnMisuse: TypeAlias = Callable[[str, Misuse], None]  # (a table's name, what was done with it)

_CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat", "remat2")
_LAYOUT_ONLY = ("copy", "copy_p", "sharding_constraint", "reshard")
_OPAQUE = ("scan", "while", "cond", "shard_map", "custom_jvp_call", "custom_vjp_call")


@dataclass(frozen=True)
class TablePlaceholder:
    """Stands for a table. What was done to all of it is done to the rows that are looked up."""

    name: str
    pending: Callable[[jax.Array], jax.Array] = lambda rows: rows

    def then(self, step: Callable[[jax.Array], jax.Array]) -> "TablePlaceholder":
        return replace(self, pending=lambda rows: step(self.pending(rows)))


def interpret(
    traced: Program, inputs: Sequence[Any], look_up: LookUp, on_misuse: OnMisuse
) -> list[Any]:
    """The outputs. If `on_misuse` returns, the misused table counts as zeros."""

    def run(equation: JaxprEqn, given: list[Any]) -> list[Any]:
        name, inner = equation.primitive.name, called_by(equation)
        if inner and name in _CALLS and any(isinstance(x, TablePlaceholder) for x in given):
            return interpret(inner, given, look_up, on_misuse)
        if given and isinstance(given[0], TablePlaceholder):
            output = _on_table(equation, given[0], given, look_up)
            if output is not None:
                return [output]
        operands = zip(given, equation.invars, strict=True)
        arrays = [as_array(x, atom.aval, _misuse_by(name), on_misuse) for x, atom in operands]
        return _evaluate(opened(traced), equation, arrays)

    return walk(traced, inputs, run, lambda constant: constant)


def _misuse_by(primitive: str) -> Misuse:
    if primitive in ("dot_general", "transpose"):
        return Misuse("multiplied, as by `attend`")
    if primitive in _OPAQUE:
        return Misuse(f"used inside {primitive}", may_hide_lookups=True)
    return Misuse(f"read by {primitive}")


def as_array(value: Any, like: Any, use: Misuse, on_misuse: OnMisuse) -> Any:
    if not isinstance(value, TablePlaceholder):
        return value
    on_misuse(value.name, use)
    return resharded(like.sharding.spec, jnp.zeros(like.shape, like.dtype))


def _evaluate(jaxpr: Jaxpr, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    known = {
        atom: x
        for atom, x in zip(equation.invars, inputs, strict=True)
        if not isinstance(atom, Literal)
    }
    alone = jaxpr.replace(
        constvars=[],
        invars=list(known),
        outvars=equation.outvars,
        eqns=[equation],
        effects=equation.effects,
    )
    return jaxpr_as_fun(ClosedJaxpr(alone, []))(*known.values())


def _on_table(
    equation: JaxprEqn, table: TablePlaceholder, given: list[Any], look_up: LookUp
) -> Any:
    """None, unless the equation has a lazy form."""
    name, params = equation.primitive.name, equation.params
    if name in _LAYOUT_ONLY:
        return table
    if name == "stop_gradient":
        return table.then(jax.lax.stop_gradient)
    if name == "convert_element_type":
        return table.then(lambda rows: rows.astype(params["new_dtype"]))
    if name != "gather":
        return None
    whole: Any = equation.invars[0].aval
    numbers, (size, width) = params["dimension_numbers"], whole.shape
    takes_rows = numbers.start_index_map == numbers.collapsed_slice_dims == (0,)
    if not takes_rows or numbers.operand_batching_dims or params["slice_sizes"] != (1, width):
        return None
    ids = jnp.asarray(given[1])[..., 0]
    if params["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP:
        rows = table.pending(look_up(table.name, ids.clip(0, size - 1)))
    else:  # as Embed does, it answers an id outside the table with NaN
        rows = table.pending(look_up(table.name, jnp.where(ids < 0, size, ids)))
        rows = jnp.where(((ids >= 0) & (ids < size))[..., None], rows, params["fill_value"])
    result: Any = equation.outvars[0].aval
    return resharded(result.sharding.spec, jnp.moveaxis(rows, -1, numbers.offset_dims[0]))
