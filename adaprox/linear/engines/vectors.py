"""Eight floats at once, as a type for Numba. Its own vectoriser is slow on loops this short."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

from adaprox.core.system.numba_private_api import Conversion, cgutils

WIDTH = 8
_WORD = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)


class Vector(types.Type):
    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Number) else None


class Flags(types.Type):
    pass


VECTOR, FLAGS = Vector("adaprox.vector"), Flags("adaprox.flags")
register_model(Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
register_model(Flags)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), WIDTH))
)


@lower_cast(types.Number, Vector)
def _broadcast(context: Any, builder: Any, kind: Any, _: Any, number: Any) -> Any:
    number = context.cast(builder, number, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_WORD, WIDTH)(None))


def _define(function: Any, result: types.Type, emit: Callable[..., Any]) -> None:
    """A function of two vectors. One of them may be a number."""

    def typer(left: Any, right: Any) -> Any:
        return result(VECTOR, VECTOR) if VECTOR in (left, right) else None

    type_callable(function)(lambda _: typer)
    lower_builtin(function, Vector, Vector)(lambda _, builder, __, pair: emit(builder, *pair))


_define(operator.add, VECTOR, ir.IRBuilder.fadd)
_define(operator.sub, VECTOR, ir.IRBuilder.fsub)
_define(operator.mul, VECTOR, ir.IRBuilder.fmul)
_define(operator.truediv, VECTOR, ir.IRBuilder.fdiv)
_define(operator.gt, FLAGS, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_define(operator.eq, FLAGS, lambda builder, a, b: builder.fcmp_ordered("==", a, b))
# A NaN on the left stays.
_define(min, VECTOR, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))
_define(max, VECTOR, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(context: Any, builder: Any, kind: Any, place: Any, to: Any) -> Any:
    array, position = place[:2]
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [position]), to.as_pointer())


def _splat(_: Any, number: Any) -> Any:
    return VECTOR(VECTOR), lambda _, __, ___, arguments: arguments[0]


def _where(_: Any, flags: Any, yes: Any, no: Any) -> Any:
    return VECTOR(FLAGS, VECTOR, VECTOR), lambda _, builder, __, given: builder.select(*given)


def _all_of(_: Any, flags: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(WIDTH))
        return builder.icmp_signed("==", bits, bits.type(-1))

    return types.boolean(FLAGS), generate


def _sqrt(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.sqrt.v{WIDTH}f32", _FLOATS, *arguments)

    return VECTOR(VECTOR), generate


def _load(_: Any, array: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, arguments, _FLOATS), align=4)

    return VECTOR(array, types.intp), generate


def _store(_: Any, array: Any, position: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, arguments, _FLOATS), 4)

    return types.void(array, types.intp, VECTOR), generate


def _read(_: Any, array: Any, position: Any) -> Any:
    """`array[position]`, with no test for a negative position."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_data_type(array.dtype)
        return builder.load(_address(context, builder, array, arguments, kind))

    return array.dtype(array, types.intp), generate


def _write(_: Any, array: Any, position: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        number = arguments[2]
        builder.store(number, _address(context, builder, array, arguments, number.type))

    return types.void(array, types.intp, array.dtype), generate


def _copy(_: Any, target: Any, at: Any, source: Any, start: Any, count: Any) -> Any:
    """Exactly `count` floats, in runs of 8, 4, 2 and 1. A call of `memcpy` would cost more."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        count, byte = arguments[4], ir.IntType(8)

        def move(done: Any, run: int) -> None:
            to, origin = (
                _address(context, builder, kind, (array, builder.add(first, done)), byte)
                for kind, array, first in ((target, *arguments[:2]), (source, *arguments[2:4]))
            )
            cgutils.raw_memcpy(builder, to, origin, count.type(run), 4, align=4)

        whole = builder.and_(count, count.type(-WIDTH))
        with cgutils.for_range_slice(builder, count.type(0), whole, count.type(WIDTH)) as (done, _):
            move(done, WIDTH)
        for run in 4, 2, 1:
            with builder.if_then(cgutils.is_true(builder, builder.and_(count, count.type(run)))):
                move(builder.and_(count, count.type(-2 * run)), run)

    return types.void(target, types.intp, source, types.intp, types.intp), generate


def _prefetch(_: Any, array: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, arguments, ir.IntType(8))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(_WORD, (0, 3, 1)))

    return types.void(array, types.intp), generate


_all: list[Any] = [
    intrinsic(each)
    for each in (_splat, _where, _all_of, _sqrt, _load, _store, _read, _write, _copy, _prefetch)
]
splat, where, all_of, sqrt, load, store, read, write, copy, prefetch = _all
