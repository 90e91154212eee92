"""One program for batches of several lengths, which computes just what each one's own would.

It runs on arrays that are padded to the longest. The batches' own programs are walked side by side,
and so each array's true shape is known for each batch. Wherever an operation would mix the padding
in, that is first filled with a neutral value, or stepped over.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from adaprox.tracing.control_flow import flow_of
from adaprox.tracing.primitives import PASSING, rule_of, sides_of
from adaprox.tracing.walker import Program, bind, equations_in, name_of, opened, params_of, shape_of

# Whatever the lengths, these leave each axis's true entries before its padding.
ORDER_KEEPING = "transpose", "squeeze", "stack", "unstack", "split", "bitcast_convert_type"
FLAT = {"round", "floor", "ceil", "sign", "stop_gradient"}  # as in a straight-through estimator


class CannotPad(Exception):
    """The programs differ by more than lengths, or some operation has no rule here."""


def padded(x: Any, shape: Sequence[int]) -> np.ndarray:
    """With its last entries again, which are valid wherever those are."""
    return np.pad(x, [(0, n - own) for n, own in zip(shape, x.shape, strict=True)], "edge")


def run_padded(programs: Sequence[Program], which: jax.Array, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of `programs[which]`, padded, from its padded inputs."""
    first, *others = jaxprs = list(map(opened, programs))
    wiring = _wiring(first)
    if any(_wiring(each) != wiring for each in others):
        raise CannotPad
    constants = zip(*(getattr(each, "consts", []) for each in programs), strict=True)
    given = [*(_chosen(each, which) for each in constants), *inputs]
    values = dict(zip([*first.constvars, *first.invars], given, strict=True))

    def read(*atoms: Any) -> Any:
        is_literal = isinstance(atoms[0], Literal)
        return _chosen([x.val for x in atoms], which) if is_literal else values[atoms[0]]

    for matching in zip(*(each.eqns for each in jaxprs), strict=True):
        operands = [read(*atoms) for atoms in zip(*(x.invars for x in matching), strict=True)]
        results = MatchingEquations(matching, which).results(operands)
        if list(map(jnp.shape, results)) != [tuple(x.max(0)) for x in _shapes(matching, "outvars")]:
            raise CannotPad
        values.update(zip(matching[0].outvars, results, strict=True))
    return [read(*atoms) for atoms in zip(*(each.outvars for each in jaxprs), strict=True)]


def _wiring(jaxpr: Any) -> list[Any]:
    made = [*jaxpr.constvars, *jaxpr.invars, *(x for each in jaxpr.eqns for x in each.outvars)]
    numbers = {x: i for i, x in enumerate(made)}

    def of(atoms: Sequence[Any]) -> list[Any]:
        return [(isinstance(x, Literal) or -numbers[x], x.aval.dtype, x.aval.ndim) for x in atoms]

    return [*((name_of(x), of(x.invars), of(x.outvars)) for x in jaxpr.eqns), of(jaxpr.outvars)]


def _shapes(matching: Sequence[JaxprEqn], side: str) -> list[np.ndarray]:
    """For each operand or result, a row for each batch."""
    atoms = zip(*(getattr(each, side) for each in matching), strict=True)
    return [np.array(list(map(shape_of, each)), np.int32) for each in atoms]


def _varying(table: np.ndarray) -> list[int]:
    return np.flatnonzero(np.ptp(table, axis=0)).tolist()


def _chosen(options: Sequence[Any], which: jax.Array) -> Any:
    if all(x is options[0] for x in options):
        return options[0]
    try:
        arrays = list(map(np.asarray, options))
    except TypeError:  # of random keys
        raise CannotPad from None
    if all(np.array_equal(x, arrays[0], equal_nan=True) for x in arrays):
        return options[0]
    if shape := np.max([x.shape for x in arrays], 0).tolist():
        arrays = [padded(x, shape) for x in arrays]
    return jnp.asarray(np.stack(arrays), jnp.result_type(options[0]))[which]


def _neutral(name: str, dtype: np.dtype) -> Any:
    if not name.endswith(("max", "min")):
        return name in ("reduce_prod", "reduce_and")
    if dtype == np.bool_:
        return name.endswith("min")
    is_float = jnp.issubdtype(dtype, jnp.floating)
    low, high = (-np.inf, np.inf) if is_float else (jnp.iinfo(dtype).min, jnp.iinfo(dtype).max)
    return low if name.endswith("max") else high


class MatchingEquations:
    """One equation, as each batch's program has it."""

    def __init__(self, equations: Sequence[JaxprEqn], which: jax.Array) -> None:
        self.all, self.first, self.which = equations, equations[0], which
        self.operands, self.outputs = _shapes(equations, "invars"), _shapes(equations, "outvars")

    def results(self, operands: list[Any]) -> list[Any]:
        name, kind, flow = name_of(self.first), rule_of(self.first).kind, flow_of(self.first)
        is_fixed = not any(map(_varying, [*self.operands, *self.outputs]))
        if flow and flow.kind == "custom" and not is_fixed:
            inner = {name_of(x) for x in equations_in(flow.bodies[0].program)}
            if "jvp" not in name.lower() or inner & FLAT:
                raise CannotPad  # as its body's derivative is not its own
            return self._body(operands)
        if flow and flow.kind == "call":
            return self._body(operands)
        if kind == "elementwise" or name == "broadcast_in_dim":
            self._require_one_broadcast()
        if rule := getattr(self, f"_{name}", None):
            return rule(*operands)
        if is_fixed or kind in ("elementwise", *PASSING) or name in ORDER_KEEPING:
            return self._bound(*operands)
        if name.startswith(("reduce_", "arg")) and kind == "mixing":
            [x], axes = operands, self.first.params.get("axes", range(operands[0].ndim))
            return self._bound(self._filled(0, x, axes, _neutral(name, x.dtype)))
        if name.startswith(("cum", "sort", "top_k")):
            mixed = set(rule_of(self.first).mixes(self.first)) & set(_varying(self.operands[0]))
            if not mixed or (name.startswith("cum") and not self.first.params["reverse"]):
                return self._bound(*operands)
        raise CannotPad

    def _bound(self, *operands: Any, **changed: Any) -> list[Any]:
        """All the parameters that are not `changed` must agree."""
        own = ({k: x for k, x in params_of(each).items() if k not in changed} for each in self.all)
        flows = list(filter(None, map(flow_of, self.all)))  # whose functions differ by address
        if len(set(map(str, flows or own))) > 1:
            raise CannotPad
        return bind(self.first, operands, **changed)

    def _require_one_broadcast(self) -> None:
        """An axis may not have the length 1 in some batches, and the result's in others."""
        for table in self.operands:
            places = self.first.params.get("broadcast_dimensions", range(table.shape[1]))
            if any((table[:, a] != self.outputs[0][:, places[a]]).any() for a in _varying(table)):
                raise CannotPad

    def _body(self, operands: list[Any]) -> list[Any]:
        programs = [flow.bodies[0].program for flow in map(flow_of, self.all) if flow]
        return run_padded(programs, self.which, operands)

    def _own(self, by_batch: Any) -> Any:
        return _chosen(list(np.asarray(by_batch, np.int32)), self.which)

    def _table(self, key: str) -> np.ndarray:
        return np.array([each.params[key] for each in self.all], np.int32)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(self.outputs[0].max(0).tolist())

    def _filled(self, operand: int, x: Any, axes: Any, value: Any) -> Any:
        for axis in sorted(set(axes) & set(_varying(lengths := self.operands[operand]))):
            is_real = jax.lax.broadcasted_iota(np.int32, x.shape, axis) < self._own(
                lengths[:, axis]
            )
            x = jax.lax.select(is_real, x, jnp.full_like(x, value))
        return x

    def _taken(self, x: Any, axes: Any, place: Callable[[int, jax.Array], Any]) -> list[Any]:
        """`place` gives where the result's entries come from, along one of the axes."""
        for axis in axes:
            x = jnp.take(x, place(axis, jnp.arange(self._shape[axis])), axis, mode="clip")
        return [x]

    # The rules, each under its primitive's name.

    def _iota(self, *operands: Any) -> list[Any]:
        return self._bound(*operands, shape=self._shape)

    _broadcast_in_dim = _iota

    def _dot_general(self, *operands: Any) -> list[Any]:
        """Beside a kernel, all the padding is 0, so that `compress` does not count its rows."""
        filled = []
        for i, (x, side) in enumerate(zip(operands, sides_of(self.first), strict=True)):
            axes = side.summed if _varying(self.operands[1 - i]) else range(x.ndim)
            filled.append(self._filled(i, x, axes, 0))
        return self._bound(*filled)

    def _conv_general_dilated(self, *operands: Any) -> list[Any]:
        if _varying(self.operands[1]):
            raise CannotPad
        return self._bound(self._filled(0, operands[0], range(operands[0].ndim), 0), operands[1])

    def _pad(self, x: Any, value: Any) -> list[Any]:
        return self._bound(self._filled(0, x, range(x.ndim), value), value)

    def _reshape(self, x: Any) -> list[Any]:
        before, after = self.operands[0], self.outputs[0]

        def varying_axes(table: np.ndarray) -> list[Any]:
            return [(*table[:, :axis].prod(1), *table[:, axis]) for axis in _varying(table)]

        if self.first.params["dimensions"] and _varying(before):
            raise CannotPad
        if varying_axes(before) == varying_axes(after):
            return self._bound(x, new_sizes=self._shape)
        while min(before.shape[1], after.shape[1]) > 1 and (before[:, -1] == after[:, -1]).all():
            before, after = before[:, :-1], after[:, :-1]
        flat: Any = 0
        for axis, length in enumerate(after.T):
            places = jax.lax.broadcasted_iota(np.int32, self._shape[: after.shape[1]], axis)
            flat = flat * self._own(length) + places
        index = []
        for length in map(self._own, before.T[::-1]):
            flat, place = divmod(flat, length)
            index.append(place)
        return [x[*index[::-1]]]

    def _slice(self, x: Any) -> list[Any]:
        starts, strides = self._table("start_indices"), self.first.params["strides"] or [1] * x.ndim
        moving = _varying(starts)
        limits = starts[0] + (np.array(self._shape) - 1) * strides + 1
        ends = [(0, n) if i in moving else (starts[0, i], limits[i]) for i, n in enumerate(x.shape)]
        if moving and set(strides) != {1}:
            raise CannotPad
        first, last = zip(*np.array(ends).tolist(), strict=True)
        [x] = self._bound(x, start_indices=first, limit_indices=last)
        return self._taken(x, moving, lambda axis, i: self._own(starts[:, axis]) + i)

    def _dynamic_slice(self, x: Any, *starts: Any) -> list[Any]:
        room = self.operands[0] - self.outputs[0]
        moving = [axis for axis in _varying(room) if room[:, axis].any()]
        fixed = [np.zeros((), s.dtype) if i in moving else s for i, s in enumerate(starts)]
        sizes = tuple(x.shape[i] if i in moving else n for i, n in enumerate(self._shape))
        [x] = self._bound(x, *fixed, slice_sizes=sizes)
        return self._taken(
            x, moving, lambda a, i: jnp.clip(starts[a], 0, self._own(room[:, a])) + i
        )

    def _rev(self, x: Any) -> list[Any]:
        axes, lengths = self.first.params["dimensions"], self.operands[0]
        if not set(axes) & set(_varying(lengths)):
            return self._bound(x)
        return self._taken(x, axes, lambda axis, i: self._own(lengths[:, axis]) - 1 - i)

    def _tile(self, x: Any) -> list[Any]:
        if not _varying(self.outputs[0]):
            return self._bound(x)
        axes = np.flatnonzero((self.operands[0] != self.outputs[0]).any(0)).tolist()
        return self._taken(x, axes, lambda axis, i: i % self._own(self.operands[0][:, axis]))

    def _concatenate(self, *parts: Any) -> list[Any]:
        axis = self.first.params["dimension"]
        lengths = np.array([table[:, axis] for table in self.operands])
        if not _varying(lengths.T):
            return self._bound(*parts)
        gaps = lengths.max(1, keepdims=True) - lengths

        def place(_: int, i: jax.Array) -> jax.Array:
            ends = map(self._own, lengths.cumsum(0))
            return i + sum((i >= end) * self._own(gap) for end, gap in zip(ends, gaps, strict=True))

        return self._taken(jnp.concatenate(parts, axis), [axis], place)

    def _gather(self, x: Any, indices: Any) -> list[Any]:
        """An index past the end is moved back to the batch's own."""
        sizes, lengths = self._table("slice_sizes"), self.operands[0]
        indexed = list(self.first.params["dimension_numbers"].start_index_map)
        is_moved = bool(_varying(lengths[:, indexed]))
        fills = self.first.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
        if _varying(sizes[:, indexed]) or (is_moved and fills):
            raise CannotPad
        if is_moved:
            last = self._own((lengths - sizes)[:, indexed]).astype(indices.dtype)
            indices = jnp.minimum(indices, jnp.broadcast_to(last, indices.shape))
        return self._bound(x, indices, slice_sizes=tuple(sizes.max(0).tolist()))

    def _scan(self, *operands: Any) -> list[Any]:
        """Past a batch's own length, the carry stays."""
        flow, lengths = flow_of(self.first), self._table("length")
        assert flow
        shared, carry, stacks = flow.split(list(operands))
        steps = jnp.arange(lengths.max()) if np.ptp(lengths) else None

        def step(carry: list[Any], each: Any) -> Any:
            count, slices = each
            ends = self._body([*shared, *carry, *slices])
            new = ends[: len(carry)]
            if count is not None:
                new = list(
                    map(functools.partial(jnp.where, count < self._own(lengths)), new, carry)
                )
            return new, ends[len(carry) :]

        options = {"length": int(lengths.max()), "reverse": self.first.params["reverse"]}
        carry, outputs = jax.lax.scan(step, carry, (steps, stacks), **options)
        return [*carry, *outputs]
