"""The engine around the compiled CPU kernel."""

import math
from typing import Any

import numpy as np

from adaprox.algorithms.family import Family, Numbers
from adaprox.linear.engines import numba_loop
from adaprox.linear.engines.engine import Weights
from adaprox.linear.feed import Chunk
from adaprox.linear.problem import Problem

RULES = {
    "adagrad": numba_loop.MIRROR,
    "adagrad_da": numba_loop.DUAL,
    "ftrl_proximal": numba_loop.FTRL,
    "ogd": numba_loop.MIRROR,
    "rda": numba_loop.DUAL,
}
LOSSES = {
    "hinge": numba_loop.HINGE,
    "ranking_hinge": numba_loop.HINGE,
    "logistic": numba_loop.LOGISTIC,
    "squared": numba_loop.SQUARED,
    "multiclass_hinge": numba_loop.MULTICLASS_HINGE,
    "softmax": numba_loop.SOFTMAX,
}
ROW_OF = {
    "learning_rate": numba_loop.RATE,
    "penalty.l1": numba_loop.L1,
    "penalty.elastic_net.l1": numba_loop.L1,
    "penalty.l2_squared": numba_loop.L2,
    "penalty.elastic_net.l2": numba_loop.L2,
    "delta": numba_loop.DELTA,
    "initial_accumulator_value": numba_loop.INITIAL,
}
DEFAULT_DELTA = 1e-10
ROWS_READ_AT_ONCE = 256
CACHE_LINE = 16  # floats
NO_WEIGHTS = np.empty(0, np.float32)


def has_kernel(problem: Problem, family: Family) -> bool:
    rows = {ROW_OF.get(key) for key in family.number_keys}
    return (
        family.name in RULES
        and problem.options.batch_size == 1
        and None not in rows
        and not (RULES[family.name] == numba_loop.MIRROR and numba_loop.L2 in rows)
        and all(
            key in ("penalty_once", "anytime") or value == "none" for key, value in family.options
        )
    )


def _aligned_zeros(*shape: int) -> np.ndarray:
    """They start on a cache line, so that a row or a vector straddles no more lines than needed."""
    room = np.zeros(math.prod(shape) + CACHE_LINE, np.float32)
    first = -(room.ctypes.data // room.itemsize) % CACHE_LINE
    return room[first : first + math.prod(shape)].reshape(shape)


class CpuEngine:
    description = "lazy, in the CPU kernel"

    def __init__(self, problem: Problem, family: Family) -> None:
        self.problem, self.family = problem, family

    @property
    def bytes_per_lane(self) -> int:
        return 4 * self.problem.width * (self._form(1).columns + self.problem.outputs)

    def _form(self, settings: int) -> numba_loop.Form:
        family, metric = self.family, numba_loop.DIAGONAL
        if family.name in ("ogd", "rda"):
            metric = numba_loop.TIME if family.option("anytime", True) else numba_loop.CONSTANT
        rule, once = RULES[family.name], family.option("penalty_once", False)
        stamped = rule == numba_loop.MIRROR and numba_loop.L1 in map(ROW_OF.get, family.number_keys)
        return numba_loop.Form(rule, metric, stamped, once, self.problem.outputs * settings)

    def start(self, numbers: Numbers) -> Any:
        form = self._form(len(numbers["learning_rate"]))
        return _aligned_zeros((self.problem.width + 1) * form.columns), np.zeros(2)

    def export(self, state: Any, lane: int) -> list[np.ndarray]:
        table, single = state[0].reshape(self.problem.width + 1, -1), self._form(1)
        stamps = 2 * single.stamped
        settings = (table.shape[1] - stamps) // (single.columns - stamps)
        own = np.r_[lane : table.shape[1] - stamps : settings, -stamps:0]
        return [table if settings == 1 else table[:, own], state[1]]

    def restore(self, blank: Any, arrays: list[np.ndarray]) -> Any:
        for room, array in zip(blank, arrays, strict=True):
            room[:] = array.ravel()
        return blank

    def _run(
        self,
        state: Any,
        numbers: Numbers,
        longest: int,
        matrix: Any,
        *example: Any,
        out: np.ndarray,
    ) -> None:
        form = self._form(len(numbers["learning_rate"]))
        hyper = np.zeros((len(set(ROW_OF.values())), form.lanes), np.float32)
        hyper[numba_loop.DELTA] = DEFAULT_DELTA
        for key, values in numbers.items():
            hyper[ROW_OF[key]] = np.tile(values, self.problem.outputs)
        penalties = [numba_loop.L1, numba_loop.L2]
        hyper[penalties] *= hyper[numba_loop.RATE]
        entries = (longest // numba_loop.VECTOR + 2) * numba_loop.VECTOR
        buffers = _aligned_zeros(len(hyper) + len(numba_loop.BUFFERS), entries * form.lanes)
        tiled, work = np.split(buffers, [len(hyper)])
        tiled[:] = np.tile(hyper, entries)
        tiled[penalties, : form.lanes] = 0  # the bias
        loss, bias = LOSSES[self.problem.options.loss], float(self.problem.has_bias)
        numba_loop.compiled(form)(*state, tiled, work, *matrix, *example, loss, bias, out)

    def advance(self, state: Any, numbers: Numbers, chunk: Chunk) -> tuple[Any, np.ndarray]:
        csr, shape = chunk.features, (*chunk.targets.shape, len(numbers["learning_rate"]))
        scores = np.empty((shape[0], shape[1] * shape[2]), np.float32)
        longest = int(np.max(csr.indptr[chunk.rows + 1] - csr.indptr[chunk.rows]))
        matrix = csr.indptr, csr.indices, csr.data
        weights = NO_WEIGHTS if chunk.weights is None else chunk.weights
        self._run(state, numbers, longest, matrix, chunk.rows, chunk.targets, weights, out=scores)
        return state, scores.reshape(shape)

    def finish(self, state: Any, numbers: Numbers) -> Weights:
        """Reads the weights as the kernel would for examples that together hold every feature."""
        width, shape = self.problem.width, (self.problem.outputs, len(numbers["learning_rate"]))
        weights = np.empty((width, *shape), np.float32)
        for first in range(0, width, ROWS_READ_AT_ONCE**2):
            indices = np.arange(first, min(first + ROWS_READ_AT_ONCE**2, width), dtype=np.int32)
            indptr = np.r_[0 : len(indices) : ROWS_READ_AT_ONCE, len(indices)].astype(np.int32)
            matrix = indptr, indices, np.ones(len(indices), np.float32)
            out = np.empty((len(indptr) - 1, ROWS_READ_AT_ONCE + 1, *shape), np.float32)
            example = np.arange(len(out)), np.empty((0, 1), np.float32), NO_WEIGHTS
            self._run(
                state, numbers, ROWS_READ_AT_ONCE, matrix, *example, out=out.reshape(len(out), -1)
            )
            weights[first : first + len(indices)] = out[:, 1:].reshape(-1, *shape)[: len(indices)]
        return Weights(weights, out[0, 0].copy())
