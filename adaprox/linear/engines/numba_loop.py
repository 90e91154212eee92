"""The compiled CPU loop: the lazy scan again, without XLA's cost of about 5 µs a step.

An example is a flat run of non-zeros × lanes, taken a vector at a time, and its bias comes first.
If a row of the table is whole vectors, they are used where they lie. Else the rows are gathered
into a buffer. One program serves every number of lanes, and rounds alike for all of them.
"""

import functools
import math
from typing import Any, NamedTuple

from numba import float32, types

from adaprox.core.system.numba_cache import CachedKernel, helper
from adaprox.linear.engines import kernel_formulas as formulas
from adaprox.linear.engines import vectors
from adaprox.linear.engines.kernel_formulas import AROW, DIAGONAL, MIRROR, MULTICLASS_HINGE, TIME
from adaprox.linear.engines.vectors import (
    WIDTH,
    all_of,
    copy,
    load,
    prefetch,
    read,
    splat,
    sqrt,
    store,
    write,
)

# A tile holds each lane's number WIDTH times, so it is whole vectors. `tiles` holds these in
# turn. The penalties have two, of which the first is 0 for the bias.
RATE, DELTA, INITIAL, SUMS, SLOPES, VALUES, GAINS, BENDS, L1, _, L2, _ = range(TILES := 12)
# `work` holds these in turn.
MEMORY, SQUARES, IDLE, FEATURE, WEIGHT, METRIC = range(BUFFERS := 6)
CACHED_FLOATS = 2**18  # a smaller table stays near the core, and is not asked for
AHEAD = 3  # examples, for which the indices are asked for


class Form(NamedTuple):
    rule: int
    metric: int
    stamped: int  # rows note when they were last caught up: mirror descent with ℓ1
    once: int
    lanes: int  # labels × settings
    loss: int

    @property
    def columns(self) -> int:
        return self.lanes * (1 + (self.metric == DIAGONAL)) + 2 * self.stamped


@helper
def _ask_for_row(table: Any, index: int, columns: int) -> None:
    prefetch(table, index * columns)
    if columns > 16:
        prefetch(table, index * columns + 16)


@helper
def _fold(tiles: Any, start: int, lanes: int) -> None:
    """Leaves each lane's sum over a tile at its start."""
    for lane in range(start, start + lanes):
        total = read(tiles, lane)
        for k in range(1, WIDTH):
            total += read(tiles, lane + k * lanes)
        write(tiles, lane, total)


@helper
def _repeat(tiles: Any, start: int, lanes: int) -> None:
    """Fills a tile from its start."""
    if lanes == 1:
        store(tiles, start, read(tiles, start))
    else:
        for k in range(1, WIDTH):
            copy(tiles, start + k * lanes, tiles, start, lanes)


@functools.cache
def compiled(implicit: bool) -> CachedKernel:
    """The loop over a chunk. With no targets, it instead writes out each non-zero's weights.

    The implicit steps have a program of their own, so that the others do not wait for it.
    """

    def loop(
        table: Any,
        clock: Any,
        tiles: Any,
        work: Any,
        places: Any,
        indptr: Any,
        indices: Any,
        values: Any,
        order: Any,
        targets: Any,
        weights: Any,
        form: Any,
        parameter: float,
        bias: float,
        out: Any,
    ) -> None:
        rule, metric, stamped, once, lanes, loss = form
        is_diagonal, in_place = metric == DIAGONAL, lanes % WIDTH == 0
        columns = lanes * (1 + is_diagonal) + 2 * stamped
        tile, room, last = WIDTH * lanes, len(work) // BUFFERS, len(table) - columns
        rows, to_squares = (table, lanes) if in_place else (work, room)
        labels = len(targets) // len(order)
        stride = min(labels, 1)  # of the values: with no targets, one stands for all
        slopes, rounds, accumulated = tiles[SLOPES * tile :], clock[0], clock[1]
        for example in range(len(order)):
            row = read(order, example)
            start = read(indptr, row) - 1
            count = read(indptr, row + 1) - start
            size = count * lanes
            coming = stop = 0  # the next example's non-zeros whose rows are yet to be asked for
            if example + AHEAD < len(order):
                prefetch(indptr, read(order, min(example + 2 * AHEAD, len(order) - 1)))
                row = read(order, example + AHEAD)
                for p in range(read(indptr, row), read(indptr, row + 1) + 15, 16):
                    prefetch(indices, p)
                    prefetch(values, p)
                if labels and len(table) > CACHED_FLOATS:
                    row = read(order, example + 1)
                    coming, stop = read(indptr, row), read(indptr, row + 1)

            high = float32(accumulated)
            low = float32(accumulated - high)
            if lanes == 1:
                for j in range(count):
                    line = read(indices, start + j) * columns if j else last
                    write(
                        work, FEATURE * room + j, read(values, (start + j) * stride) if j else bias
                    )
                    write(work, j, read(table, line))
                    write(work, room + j, read(table, line + is_diagonal))
            else:
                for j in range(count):
                    line = read(indices, start + j) * columns if j else last
                    z = splat(read(values, (start + j) * stride) if j else bias)
                    for k in range(0, lanes, WIDTH):
                        store(work, FEATURE * room + j * lanes + k, z)
                        if in_place:
                            write(places, (j * lanes + k) >> 3, line + k)
                    if not in_place:
                        copy(work, j * lanes, table, line, lanes)
                        copy(work, room + j * lanes, table, line + lanes, lanes * is_diagonal)
            store(work, FEATURE * room + size, 0)
            if stamped:
                for j in range(count):
                    end = (read(indices, start + j) * columns if j else last) + columns
                    gap = (high - read(table, end - 2)) + (low - read(table, end - 1))
                    for k in range(0, lanes, WIDTH):
                        store(work, IDLE * room + j * lanes + k, gap)

            paid = splat(min(rounds, 1.0) if once else rounds)
            h = splat(math.sqrt(rounds) if metric == TIME and rule != MIRROR else 1.0)
            owed = 0
            # Vectors that lie a tile apart have the same settings, which so stay in registers.
            for k in range(0, tile, WIDTH):
                initial, delta = load(tiles, INITIAL * tile + k), load(tiles, DELTA * tile + k)
                l1, l2, total = load(tiles, L1 * tile + k), load(tiles, L2 * tile + k), splat(0)
                past_bias = load(tiles, (L1 + 1) * tile + k), load(tiles, (L2 + 1) * tile + k)
                for i in range(k, size, tile):
                    # Asked for in step with the arithmetic, the rows arrive while that runs.
                    owed += WIDTH
                    while owed >= lanes and coming < stop:
                        _ask_for_row(table, read(indices, coming), columns)
                        coming, owed = coming + 1, owed - lanes
                    place = read(places, i >> 3)
                    x = load(rows, place)
                    if not implicit:
                        if is_diagonal:
                            h = delta + sqrt(initial + load(rows, place + to_squares))
                        due = load(work, IDLE * room + i) if rule == MIRROR else paid
                        x = formulas.weight_of(rule, x, h, due * l1, due * l2)
                        l1, l2 = past_bias
                        store(work, METRIC * room + i, h)
                    store(work, WEIGHT * room + i, x)
                    total = total + x * load(work, FEATURE * room + i)
                store(tiles, SUMS * tile + k, total)
            for p in range(coming, stop):
                _ask_for_row(table, read(indices, p), columns)
            if not labels:
                copy(out, (start + 1) * lanes, work, WEIGHT * room + lanes, size - lanes)
                copy(out, len(out) - lanes, work, WEIGHT * room, lanes)
                continue

            _fold(tiles, SUMS * tile, lanes)
            copy(out, example * lanes, tiles, SUMS * tile, lanes)
            settings, weight = (
                lanes // labels,
                read(weights, example) if len(weights) else float32(1),
            )
            if loss >= MULTICLASS_HINGE:
                scores, wanted = tiles[SUMS * tile :], targets[example * labels :]
                for setting in range(settings):
                    own_lanes = range(setting, lanes, settings)
                    value = formulas.joint_slopes(loss, scores, wanted, slopes, own_lanes)
                    if implicit:
                        for lane in own_lanes:
                            write(tiles, VALUES * tile + lane, value)
            else:
                for label in range(labels):
                    y = read(targets, example * labels + label)
                    for lane in range(label * settings, (label + 1) * settings):
                        score = read(tiles, SUMS * tile + lane)
                        write(slopes, lane, formulas.slope(loss, parameter, score, y))
                        if implicit:
                            value = (
                                1 - y * score if loss == formulas.HINGE else (score - y) ** 2 / 2
                            )
                            write(tiles, VALUES * tile + lane, value)
            moves = False
            for lane in range(lanes):
                write(slopes, lane, read(slopes, lane) * weight)
                moves |= read(slopes, lane) != 0
            rounds += 1
            new_h = splat(math.sqrt(rounds) if metric == TIME else 1.0)
            accumulated += 1 / math.sqrt(rounds) if metric == TIME else 1.0
            if not moves:
                continue

            _repeat(tiles, SLOPES * tile, lanes)
            if implicit:
                sharing = labels if loss >= MULTICLASS_HINGE else 1
                _plan(tiles, work, rows, places, to_squares, size, form, sharing, weight)
            for k in range(0, tile, WIDTH):
                slope, rate = (
                    load(slopes, k),
                    load(tiles, (VALUES if implicit else RATE) * tile + k),
                )
                if is_diagonal and not stamped and all_of(slope == 0):
                    continue
                initial, delta = load(tiles, INITIAL * tile + k), load(tiles, DELTA * tile + k)
                for i in range(k, size, tile):
                    place, x = read(places, i >> 3), load(work, WEIGHT * room + i)
                    g, second = slope * load(work, FEATURE * room + i), place + to_squares
                    if implicit:
                        if rule == AROW:
                            gain, bend = (
                                load(tiles, GAINS * tile + k),
                                load(tiles, BENDS * tile + k),
                            )
                            variance = load(rows, second)
                            store(rows, second, formulas.variance_after(variance, g, gain, bend))
                            g = g * variance
                        x = x - rate * g
                    else:
                        if is_diagonal:
                            g = formulas.squarable(g)
                            squares = min(load(rows, second), formulas.LARGEST_SQUARE) + g * g
                            store(rows, second, squares)
                            new_h = delta + sqrt(initial + squares)
                        h = load(work, METRIC * room + i)
                        x = formulas.memory_after(rule, load(rows, place), x, rate * g, h, new_h)
                    store(rows, place, x)

            if lanes == 1:
                for j in range(count):
                    line = read(indices, start + j) * columns if j else last
                    write(table, line + is_diagonal, read(work, room + j))
                    write(table, line, read(work, j))
            elif not in_place:
                for j in range(count):
                    line = read(indices, start + j) * columns if j else last
                    copy(table, line, work, j * lanes, lanes)
                    copy(table, line + lanes, work, room + j * lanes, lanes * is_diagonal)
            # A row's stamp is from before this round, so its next read pays for the round too.
            if stamped:
                for j in range(count):
                    end = (read(indices, start + j) * columns if j else last) + columns
                    write(table, end - 2, high)
                    write(table, end - 1, low)
        clock[0], clock[1] = rounds, accumulated

    floats, fixed = float32[::1], functools.partial(types.Array, ndim=1, layout="C", readonly=True)
    state = floats, types.float64[::1], floats, floats, types.int64[::1]
    matrix = fixed(types.int32), fixed(types.int32), fixed(float32)
    examples = fixed(types.int64), fixed(float32), fixed(float32)
    form = types.UniTuple(types.int64, len(Form._fields))
    signature = (*state, *matrix, *examples, form, float32, float32, floats)
    return CachedKernel(loop, signature, formulas, vectors)


@helper
def _plan(
    tiles: Any,
    work: Any,
    rows: Any,
    places: Any,
    to_squares: int,
    size: int,
    form: Any,
    sharing: int,
    weight: float,
) -> None:
    """Turns the losses in VALUES into implicit steps' sizes. `sharing` labels take one step."""
    rule, _, _, _, lanes, loss = form
    tile, room, apart = WIDTH * lanes, len(work) // BUFFERS, lanes // sharing
    for k in range(0, tile, WIDTH):
        total = splat(0)
        for i in range(k, size, tile):
            g = load(tiles, SLOPES * tile + k) * load(work, FEATURE * room + i)
            direction = g * load(rows, read(places, i >> 3) + to_squares) if rule == AROW else g
            total = total + g * direction
        store(tiles, SUMS * tile + k, total)
    _fold(tiles, SUMS * tile, lanes)
    for lane in range(lanes):
        gain, value = 0.0, weight * read(tiles, VALUES * tile + lane)
        for other in range(lane % apart, lanes, apart):
            gain += read(tiles, SUMS * tile + other)
        share, bend = formulas.implicit_step(rule, loss, value, gain, read(tiles, lane))
        write(tiles, VALUES * tile + lane, share)
        write(tiles, GAINS * tile + lane, gain)
        write(tiles, BENDS * tile + lane, bend)
    for each in VALUES, GAINS, BENDS:
        _repeat(tiles, each * tile, lanes)
