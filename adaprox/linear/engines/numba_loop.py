"""The compiled CPU loop for the five coordinate-wise algorithms.

It is the lazy scan again, without XLA's cost of about 5 µs a step. An example's rows are copied
into flat buffers, non-zeros × lanes, so that the arithmetic vectorises for any number of lanes.
The bias is the table's last row, and comes first in the buffers.

The library's formulas work on whole arrays in JAX, so their scalar forms stand again here, for a
zero start and a constant learning rate. Property tests hold the two equal.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import float32, uint64
from numba.core import cgutils
from numba.extending import intrinsic

MIRROR, DUAL, FTRL = range(3)
CONSTANT, TIME, DIAGONAL = range(3)
LOSSES = HINGE, LOGISTIC, SQUARED, MULTICLASS_HINGE, SOFTMAX = range(5)
# The rows of `hyper`, and of `work`.
RATE, L1, L2, DELTA, INITIAL = range(5)
MEMORY, SQUARES, IDLE, VALUE, WEIGHT, METRIC, SCRATCH = BUFFERS = range(7)
VECTOR = 32  # flat loops run to a multiple of this, so that they have no scalar tail
LARGEST, LARGEST_SQUARE = np.float32(2.0**63), np.float32(2.0**126)  # as in core/precision.py

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_inlined = numba.njit(inline="always", **_OPTIONS)


class Form(NamedTuple):
    """What a kernel is compiled for."""

    rule: int
    metric: int
    stamped: bool  # rows note when they were last caught up: mirror descent with ℓ1
    once: bool
    lanes: int  # labels × settings

    @property
    def columns(self) -> int:
        return self.lanes * (1 + (self.metric == DIAGONAL)) + 2 * self.stamped


def _address(context: Any, builder: Any, kind: Any, array: Any, position: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [position])


def _declare_copy(_: Any, target: Any, at: Any, source: Any, start: Any, count: Any) -> Any:
    """A loop would copy float by float, as LLVM cannot tell that two arrays lie apart."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to = _address(context, builder, target, *arguments[:2])
        origin = _address(context, builder, source, *arguments[2:4])
        cgutils.raw_memcpy(builder, to, origin, arguments[4], 4, align=4)

    return numba.void(target, at, source, start, count), generate


def _declare_prefetch(_: Any, array: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, *arguments)
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [builder.bitcast(address, pointer), word(0), word(3), word(1)])

    return numba.void(array, position), generate


_copy: Any = intrinsic(_declare_copy)
_prefetch: Any = intrinsic(_declare_prefetch)


@_inlined
def _slopes(loss: int, scores: Any, targets: Any, slopes: Any) -> bool:
    """The loss's slope in each score, laid out as labels × settings. Whether any is not 0."""
    settings = len(scores) // len(targets)
    for setting in range(settings):
        true, rival, top, total = 0, 0, -np.inf, 0.0
        for label in range(len(targets)):
            lane, y = label * settings + setting, targets[label]
            score = scores[lane]
            if loss == HINGE:
                slopes[lane] = -y if y * score < 1 else 0
            elif loss == LOGISTIC:
                slopes[lane] = -y / (float32(1) + math.exp(y * score))
            elif loss == SQUARED:
                slopes[lane] = score - y
            else:
                slopes[lane] = 0
                true = lane if y > 0 else true
                if score > top and (y < 0 or loss == SOFTMAX):
                    rival, top = lane, score
        if loss == MULTICLASS_HINGE and 1 - scores[true] + top > 0:
            slopes[rival], slopes[true] = 1, -1
        elif loss == SOFTMAX:
            for lane in range(setting, len(scores), settings):
                total += math.exp(scores[lane] - top)
            for lane in range(setting, len(scores), settings):
                slopes[lane] = math.exp(scores[lane] - top) / total - (lane == true)
    moves = False
    for lane in range(len(slopes)):
        moves |= slopes[lane] != 0
    return moves


@functools.cache
def compiled(form: Form) -> Callable[..., None]:
    """The loop over a chunk. With no targets, it instead writes out the weights of `order`."""
    rule, metric, stamped, once = form[:4]
    lanes, columns = uint64(form.lanes), uint64(form.columns)
    zero, one, prefetched = float32(0), uint64(1), min(form.columns, 64)

    @numba.njit(cache=True, **_OPTIONS)
    def loop(
        table: Any,
        clock: Any,
        hyper: Any,
        work: Any,
        indptr: Any,
        indices: Any,
        values: Any,
        order: Any,
        targets: Any,
        weights: Any,
        loss: int,
        bias: float,
        out: Any,
    ) -> None:
        rate, l1, l2, delta, initial = (
            hyper[RATE],
            hyper[L1],
            hyper[L2],
            hyper[DELTA],
            hyper[INITIAL],
        )
        memory, squares, idle, value = work[MEMORY], work[SQUARES], work[IDLE], work[VALUE]
        weight, h, scratch = work[WEIGHT], work[METRIC], work[SCRATCH]
        slopes, lines = np.zeros(lanes, np.float32), np.zeros(len(value) // lanes, np.uint64)
        rounds, dose = clock[0], clock[1]
        for example in range(len(order)):
            start, end = uint64(indptr[order[example]]), uint64(indptr[order[example] + 1])
            count = end - start + one
            size = (count * lanes + uint64(VECTOR - 1)) // uint64(VECTOR) * uint64(VECTOR)
            # Ask now for the next example's rows, and for the indices of the one after it.
            if example + 2 < len(order):
                for p in range(indptr[order[example + 2]], indptr[order[example + 2] + 1] + 15, 16):
                    _prefetch(indices, p)
                    _prefetch(values, p)
                _prefetch(indptr, order[min(example + 4, len(order) - 1)])
                for q in range(
                    uint64(indptr[order[example + 1]]), uint64(indptr[order[example + 1] + 1])
                ):
                    for offset in range(0, prefetched, 16):
                        _prefetch(table, uint64(indices[q]) * columns + uint64(offset))

            high = float32(dose)
            low = float32(dose - high)
            for j in range(count):
                line = (
                    uint64(indices[start + j - one]) * columns
                    if j
                    else uint64(len(table)) - columns
                )
                z = values[start + j - one] if j else float32(bias)
                lines[j] = line
                if stamped:
                    gap = (high - table[line + columns - one - one]) + (
                        low - table[line + columns - one]
                    )
                    for lane in range(lanes):
                        idle[j * lanes + lane] = gap
                for lane in range(lanes):
                    value[j * lanes + lane] = z
                _copy(memory, j * lanes, table, line, lanes)
                if metric == DIAGONAL:
                    _copy(squares, j * lanes, table, line + lanes, lanes)

            paid = float32(min(rounds, 1) if once else rounds)
            uniform = float32(math.sqrt(rounds) if metric == TIME and rule != MIRROR else 1)
            for i in range(size):
                h[i] = (
                    delta[i] + math.sqrt(initial[i] + squares[i]) if metric == DIAGONAL else uniform
                )
                if rule == MIRROR:
                    reach = idle[i] * l1[i] if stamped else zero
                    reach = reach / h[i] if reach > 0 else zero
                    x = memory[i] - min(max(memory[i], -reach), reach)
                else:
                    reach, stiffness = paid * l1[i], h[i] + paid * l2[i]
                    x = min(max(memory[i], -reach), reach) - memory[i]
                    x = x / stiffness if stiffness != 0 else zero
                weight[i] = x
                scratch[i] = x * value[i]
            if len(targets) == 0:
                out[example, : count * lanes] = weight[: count * lanes]
                continue

            # Summed by halves, which vectorises, and rounds alike for any number of lanes.
            left = count
            while left > one:
                half = left >> one
                left -= half
                _add(scratch, scratch[left * lanes :], half * lanes)
            for lane in range(lanes):
                out[example, lane] = scratch[lane]
            rounds += 1
            tick = 1 / math.sqrt(rounds) if metric == TIME else 1.0
            dose += tick
            if not _slopes(loss, out[example], targets[example], slopes):
                continue
            if len(weights):
                for lane in range(lanes):
                    slopes[lane] *= weights[example]

            for j in range(count):
                _copy(scratch, j * lanes, slopes, 0, lanes)
            for i in range(size):
                g = scratch[i] * value[i]
                if metric == DIAGONAL:
                    g = math.copysign(LARGEST, g) if LARGEST < abs(g) < np.inf else g
                    held = LARGEST_SQUARE if squares[i] > LARGEST_SQUARE else squares[i]
                    squares[i] = held + g * g
                    grown = delta[i] + math.sqrt(initial[i] + squares[i])
                if rule == DUAL:
                    memory[i] += rate[i] * g
                elif rule == FTRL:
                    memory[i] += rate[i] * g - (grown - h[i]) * weight[i]
                elif metric == DIAGONAL:
                    memory[i] = weight[i] - (rate[i] * g / grown if grown != 0 else zero)
                else:
                    memory[i] = weight[i] - rate[i] * g * float32(tick)
            # A row is stamped with the dose before this round, so its next read pays for it too.
            for j in range(count):
                line = lines[j]
                _copy(table, line, memory, j * lanes, lanes)
                if metric == DIAGONAL:
                    _copy(table, line + lanes, squares, j * lanes, lanes)
                if stamped:
                    table[line + columns - one - one], table[line + columns - one] = high, low
        clock[0], clock[1] = rounds, dose

    return loop


@_inlined
def _add(total: Any, terms: Any, size: int) -> None:
    for i in range(size):
        total[i] += terms[i]
