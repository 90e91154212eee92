"""The engine around the compiled CPU kernel."""

import math
from typing import Any

import numpy as np

from adaprox.algorithms.by_name.family import Family, Numbers, setting_count
from adaprox.linear.engines import kernel_formulas as formulas
from adaprox.linear.engines import numba_loop
from adaprox.linear.engines.engine import Weights
from adaprox.linear.engines.feed import Chunk
from adaprox.linear.engines.vectors import WIDTH
from adaprox.linear.problem import Problem

RULES = {
    "adagrad": (formulas.MIRROR, formulas.DIAGONAL),
    "adagrad_da": (formulas.DUAL, formulas.DIAGONAL),
    "ftrl_proximal": (formulas.FTRL, formulas.DIAGONAL),
    "ogd": (formulas.MIRROR, formulas.TIME),
    "rda": (formulas.DUAL, formulas.TIME),
    "passive_aggressive": (formulas.PASSIVE_AGGRESSIVE, formulas.CONSTANT),
    "arow": (formulas.AROW, formulas.DIAGONAL),
}
IMPLICIT = formulas.PASSIVE_AGGRESSIVE, formulas.AROW
LOSSES = {
    "hinge": formulas.HINGE,
    "ranking_hinge": formulas.HINGE,
    "logistic": formulas.LOGISTIC,
    "squared": formulas.SQUARED,
    "huber": formulas.HUBER,
    "quantile": formulas.QUANTILE,
    "poisson": formulas.POISSON,
    "multiclass_hinge": formulas.MULTICLASS_HINGE,
    "softmax": formulas.SOFTMAX,
}
TILE_OF = {
    "learning_rate": numba_loop.RATE,
    "regularization": numba_loop.RATE,
    "penalty.l1": numba_loop.L1,
    "penalty.elastic_net.l1": numba_loop.L1,
    "penalty.l2_squared": numba_loop.L2,
    "penalty.elastic_net.l2": numba_loop.L2,
    "delta": numba_loop.DELTA,
    "initial_accumulator_value": numba_loop.INITIAL,
}
DEFAULT_DELTA = 1e-10
FLOATS_READ_AT_ONCE = 2048
CACHE_LINE = 16  # floats
NOTHING = np.empty(0, np.float32)


def _aligned_zeros(*shape: int) -> np.ndarray:
    """They start on a cache line, so that a row or a vector straddles no more lines than needed."""
    room = np.zeros(math.prod(shape) + CACHE_LINE, np.float32)
    first = -(room.ctypes.data // room.itemsize) % CACHE_LINE
    return room[first : first + math.prod(shape)].reshape(shape)


class CpuEngine:
    description = "lazy, in the CPU kernel"
    runs_in_jax = False

    def __init__(self, problem: Problem, family: Family) -> None:
        self.problem, self.family = problem, family

    @property
    def bytes_per_setting(self) -> int:
        return 4 * self.problem.width * (self._form(1).columns + self.problem.outputs)

    def _form(self, settings: int) -> numba_loop.Form:
        family, lanes = self.family, self.problem.outputs * settings
        rule, metric = RULES[family.name]
        metric = metric if family.option("anytime", True) else formulas.CONSTANT
        stamped = rule == formulas.MIRROR and numba_loop.L1 in map(TILE_OF.get, family.number_keys)
        once, loss = family.option("penalty_once", False), LOSSES[self.problem.options.loss]
        return numba_loop.Form(rule, metric, int(stamped), int(once), lanes, loss)

    def start(self, numbers: Numbers) -> Any:
        form = self._form(setting_count(numbers))
        table = _aligned_zeros((self.problem.width + 1) * form.columns)
        if form.rule == formulas.AROW:
            table.reshape(-1, 2, form.lanes)[:, 1] = 1
        return table, np.zeros(2)

    def rebased(self, state: Any, numbers: Numbers, known: Weights) -> Any:
        """The memory is set to that which gives these weights, after the rounds so far."""
        form, (rounds, accumulated) = self._form(setting_count(numbers)), state[1]
        table = state[0].reshape(self.problem.width + 1, -1)
        rows = np.concatenate([known.weights[..., 0], known.bias.T])
        memory = np.repeat(rows, setting_count(numbers), axis=1)
        if form.rule in (formulas.DUAL, formulas.FTRL):
            tiles = self._tiles(numbers).reshape(numba_loop.TILES, WIDTH, -1)[:, 1]
            h: Any = math.sqrt(rounds) if form.metric == formulas.TIME else 1.0
            if form.metric == formulas.DIAGONAL:
                squares = tiles[numba_loop.INITIAL] + table[:, form.lanes : 2 * form.lanes]
                h = tiles[numba_loop.DELTA] + np.sqrt(squares)
            paid = np.full((len(table), 1), min(rounds, 1) if form.once else rounds)
            paid[-1] = 0  # the bias
            l1, l2 = paid * tiles[numba_loop.L1], paid * tiles[numba_loop.L2]
            memory = -(h + l2) * memory - l1 * np.sign(memory)
        table[:, : form.lanes] = memory
        if form.stamped:
            table[:, -2:] = np.float32(accumulated), accumulated - np.float32(accumulated)
        return state

    def export(self, state: Any, setting: int) -> list[np.ndarray]:
        table, single = state[0].reshape(self.problem.width + 1, -1), self._form(1)
        stamps = 2 * single.stamped
        settings = (table.shape[1] - stamps) // (single.columns - stamps)
        own = np.r_[setting : table.shape[1] - stamps : settings, -stamps:0]
        return [table if settings == 1 else table[:, own], state[1]]

    def restore(self, blank: Any, arrays: list[np.ndarray]) -> Any:
        for room, array in zip(blank, arrays, strict=True):
            room[:] = array.ravel()
        return blank

    def _tiles(self, numbers: Numbers) -> np.ndarray:
        shape = numba_loop.TILES, WIDTH, self.problem.outputs, setting_count(numbers)
        tiles = _aligned_zeros(*shape)
        tiles[numba_loop.DELTA] = DEFAULT_DELTA
        for key, values in numbers.items():
            tiles[TILE_OF[key]] = 1 / values if key == "regularization" else values
        for penalty in numba_loop.L1, numba_loop.L2:
            tiles[penalty : penalty + 2] = tiles[penalty] * tiles[numba_loop.RATE]
            tiles[penalty, 0] = 0  # the bias
        return tiles.ravel()

    def _run(self, state: Any, numbers: Numbers, longest: int, *data: Any, out: np.ndarray) -> None:
        form, problem = self._form(setting_count(numbers)), self.problem
        room = (longest // CACHE_LINE + 2) * CACHE_LINE * form.lanes + CACHE_LINE
        work, places = _aligned_zeros(numba_loop.BUFFERS * room), np.arange(0, room, WIDTH)
        numba_loop.compiled(form.rule in IMPLICIT)(
            *(*state, self._tiles(numbers), work, places, *data),
            *(tuple(form), problem.loss_parameter, float(problem.has_bias), out.ravel()),
        )

    def advance(self, state: Any, numbers: Numbers, chunk: Chunk) -> tuple[Any, np.ndarray]:
        csr, rows = chunk.features, chunk.rows.astype(np.int64, copy=False)
        scores = np.empty((*chunk.targets.shape, setting_count(numbers)), np.float32)
        longest = int(np.max(csr.indptr[rows + 1] - csr.indptr[rows]))
        positions = (x.astype(np.int32, copy=False) for x in (csr.indptr, csr.indices))
        examples = rows, chunk.targets.ravel(), NOTHING if chunk.weights is None else chunk.weights
        self._run(state, numbers, longest, *positions, csr.data, *examples, out=scores)
        return state, scores

    def finish(self, state: Any, numbers: Numbers) -> Weights:
        """Reads the weights as the kernel would for examples that together hold every feature."""
        width, shape = self.problem.width, (self.problem.outputs, setting_count(numbers))
        run = max(FLOATS_READ_AT_ONCE // math.prod(shape), 1)
        indptr = np.append(np.arange(0, width, run), width).astype(np.int32)
        matrix = indptr, np.arange(width, dtype=np.int32), np.ones(1, np.float32)
        out = np.empty((width + 1, *shape), np.float32)
        self._run(
            state, numbers, run, *matrix, np.arange(len(indptr) - 1), NOTHING, NOTHING, out=out
        )
        return Weights(out[:-1], out[-1].copy())
