"""Runs a traced function with its tables replaced by calls that look up rows.

It works on the jaxpr, so it sees every use of a table, whichever module makes it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import JaxprEqn

from adaprox.core.sharding import resharded
from adaprox.lazy.table import PADDING
from adaprox.tracing.control_flow import flow_of, passed_along, remade
from adaprox.tracing.primitives import rule_of
from adaprox.tracing.walker import Program, bind, name_of, shape_of, walk


class Misuse(NamedTuple):
    """Something that is done with a table, and has no lazy form."""

    description: str
    may_hide_lookups: bool = False  # it happens in a loop or a branch that is not looked into


@jax.tree_util.register_static
@dataclass(frozen=True)
class Lookup:
    table: str
    number: int  # among all the lookups of the function


Found: TypeAlias = list[tuple[Lookup, jax.Array]]  # with the rows that each trains
Read: TypeAlias = Callable[[Lookup, jax.Array], jax.Array]  # gives the rows of these ids
OnMisuse: TypeAlias = Callable[[str, Misuse], None]  # (a table's name, what was done with it)

_ROWS = "adaprox_rows"


@jax.tree_util.register_static
@dataclass(frozen=True)
class TablePlaceholder:
    """Stands for a table. What was done to all of it is done to the rows that are looked up."""

    name: str
    pending: Callable[[jax.Array], jax.Array] = lambda rows: rows

    def then(self, step: Callable[[jax.Array], jax.Array]) -> "TablePlaceholder":
        return replace(self, pending=lambda rows: step(self.pending(rows)))


def interpret(
    traced: Program, inputs: Sequence[Any], read: Read, on_misuse: OnMisuse, earlier: int = 0
) -> tuple[list[Any], Found]:
    """The outputs, and the lookups. If `on_misuse` returns, the misused table counts as zeros."""
    found: Found = []

    def run(equation: JaxprEqn, given: list[Any]) -> list[Any]:
        kind, number = rule_of(equation).kind, earlier + len(found)
        tables = [x if isinstance(x, TablePlaceholder) else None for x in given]
        if not any(tables):
            return bind(equation, given)
        if (flow := flow_of(equation)) and flow.kind == "call":
            inner = partial(interpret, read=read, on_misuse=on_misuse, earlier=number)
            body = partial(inner, flow.bodies[0].program)
            outputs, lookups = remade(equation, body, _saving_rows)(given)
            found.extend(lookups)
            return outputs
        if kind == "identity":
            return given
        if tables[0] and kind == "cast":
            unsharded = {"sharding": None} if "sharding" in equation.params else {}
            return [tables[0].then(lambda rows: bind(equation, [rows], **unsharded)[0])]
        if tables[0] and name_of(equation) == "gather" and _takes_rows(equation):
            lookup = Lookup(tables[0].name, number)
            rows, trained = _gather(equation, tables[0], given[1], partial(read, lookup))
            found.append((lookup, trained))
            return [rows]
        returned = passed_along(equation, tables)
        report = on_misuse if returned is None else lambda table, use: None
        operands = zip(given, equation.invars, strict=True)
        arrays = [as_array(x, atom.aval, _misuse_by(equation), report) for x, atom in operands]
        outputs = bind(equation, arrays)
        return [table or x for x, table in zip_longest(outputs, returned or ())]

    return walk(traced, inputs, run, lambda constant: constant), found


def _saving_rows(policy: Any) -> Any:
    """To look rows up again in the backward pass, XLA would copy the table."""
    policies = jax.checkpoint_policies
    rows = policies.save_only_these_names(_ROWS)
    return policies.save_from_both_policies(rows, policy) if policy else rows


def _misuse_by(equation: JaxprEqn) -> Misuse:
    name = name_of(equation)
    if name in ("dot_general", "transpose"):
        return Misuse("multiplied, as by `attend`")
    if flow_of(equation):
        return Misuse(f"used inside {name}", may_hide_lookups=True)
    return Misuse(f"read by {name}")


def as_array(value: Any, like: Any, use: Misuse, on_misuse: OnMisuse) -> Any:
    if not isinstance(value, TablePlaceholder):
        return value
    on_misuse(value.name, use)
    return resharded(like.sharding.spec, jnp.zeros(like.shape, like.dtype))


def _takes_rows(gather: JaxprEqn) -> bool:
    numbers = gather.params["dimension_numbers"]
    return (
        numbers.start_index_map == numbers.collapsed_slice_dims == (0,)
        and not numbers.operand_batching_dims
        and gather.params["slice_sizes"] == (1, shape_of(gather.invars[0])[1])
    )


def _gather(
    equation: JaxprEqn,
    table: TablePlaceholder,
    indices: Any,
    read: Callable[[jax.Array], jax.Array],
) -> tuple[jax.Array, jax.Array]:
    """The result, and the rows that JAX gives its gradient to, with padding for none."""
    params, size = equation.params, shape_of(equation.invars[0])[0]
    ids = jnp.asarray(indices)[..., 0]
    if ids.dtype.itemsize < 4:  # it may not hold the size
        ids = ids.astype(jnp.int32)
    nearest, is_inside = ids.clip(0, size - 1).astype(jnp.int32), (ids >= 0) & (ids < size)
    rows, trained = table.pending(checkpoint_name(read(nearest), _ROWS)), nearest
    if params["mode"] != jax.lax.GatherScatterMode.CLIP:
        # `table[ids]` reads the nearest row, and `Embed` gives NaN. Neither trains that row.
        is_filled = params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
        outside = params["fill_value"] if is_filled else jax.lax.stop_gradient(rows)
        rows = jnp.where(is_inside[..., None], rows, outside)
        trained = jnp.where(is_inside, nearest, PADDING)
    result: Any = equation.outvars[0].aval
    rows = jnp.moveaxis(rows, -1, params["dimension_numbers"].offset_dims[0])
    return resharded(result.sharding.spec, rows), trained
