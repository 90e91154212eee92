"""The engine around the compiled CPU kernel."""

import math
from typing import Any

import numpy as np

from adaprox.runner.engines import kernel
from adaprox.runner.engines.interface import Numbers, Trained
from adaprox.runner.feed import Chunk
from adaprox.runner.problem import Problem
from adaprox.runner.settings import Family

RULES = {
    "adagrad": kernel.MIRROR,
    "adagrad_da": kernel.DUAL,
    "ftrl_proximal": kernel.FTRL,
    "ogd": kernel.MIRROR,
    "rda": kernel.DUAL,
}
LOSSES = {
    "hinge": kernel.HINGE,
    "ranking_hinge": kernel.HINGE,
    "logistic": kernel.LOGISTIC,
    "squared": kernel.SQUARED,
    "multiclass_hinge": kernel.MULTICLASS_HINGE,
    "softmax": kernel.SOFTMAX,
}
ROW_OF = {
    "learning_rate": kernel.RATE,
    "penalty.l1": kernel.L1,
    "penalty.elastic_net.l1": kernel.L1,
    "penalty.l2_squared": kernel.L2,
    "penalty.elastic_net.l2": kernel.L2,
    "delta": kernel.DELTA,
    "initial_accumulator_value": kernel.INITIAL,
}
DEFAULT_DELTA = 1e-10
ROWS_READ_AT_ONCE = 256
CACHE_LINE = 16  # floats


def has_kernel(problem: Problem, family: Family) -> bool:
    rows = {ROW_OF.get(key) for key in family.number_keys}
    return (
        family.name in RULES
        and problem.config.batch_size == 1
        and None not in rows
        and not (RULES[family.name] == kernel.MIRROR and kernel.L2 in rows)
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

    def _form(self, settings: int) -> kernel.Form:
        family, metric = self.family, kernel.DIAGONAL
        if family.name in ("ogd", "rda"):
            metric = kernel.TIME if family.option("anytime", True) else kernel.CONSTANT
        rule, once = RULES[family.name], family.option("penalty_once", False)
        stamped = rule == kernel.MIRROR and kernel.L1 in map(ROW_OF.get, family.number_keys)
        return kernel.Form(rule, metric, stamped, once, self.problem.outputs * settings)

    def start(self, numbers: Numbers) -> Any:
        form = self._form(len(numbers["learning_rate"]))
        return _aligned_zeros((self.problem.width + 1) * form.columns), np.zeros(2)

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
        hyper[kernel.DELTA] = DEFAULT_DELTA
        for key, values in numbers.items():
            hyper[ROW_OF[key]] = np.tile(values, self.problem.outputs)
        penalties = [kernel.L1, kernel.L2]
        hyper[penalties] *= hyper[kernel.RATE]
        entries = (longest // kernel.VECTOR + 2) * kernel.VECTOR
        buffers = _aligned_zeros(len(hyper) + len(kernel.BUFFERS), entries * form.lanes)
        tiled, work = np.split(buffers, [len(hyper)])
        tiled[:] = np.tile(hyper, entries)
        tiled[penalties, : form.lanes] = 0  # the bias
        loss, bias = LOSSES[self.problem.config.loss], float(self.problem.has_bias)
        kernel.compiled(form)(*state, tiled, work, *matrix, *example, loss, bias, out)

    def advance(self, state: Any, numbers: Numbers, chunk: Chunk) -> tuple[Any, np.ndarray]:
        csr, shape = chunk.features, (*chunk.targets.shape, len(numbers["learning_rate"]))
        scores = np.empty((shape[0], shape[1] * shape[2]), np.float32)
        longest = int(np.max(csr.indptr[chunk.rows + 1] - csr.indptr[chunk.rows]))
        matrix = csr.indptr, csr.indices, csr.data
        self._run(state, numbers, longest, matrix, chunk.rows, chunk.targets, out=scores)
        return state, scores.reshape(shape)

    def finish(self, state: Any, numbers: Numbers) -> Trained:
        """Reads the weights as the kernel would for examples that together hold every feature."""
        width, shape = self.problem.width, (self.problem.outputs, len(numbers["learning_rate"]))
        weights = np.empty((width, *shape), np.float32)
        for first in range(0, width, ROWS_READ_AT_ONCE**2):
            indices = np.arange(first, min(first + ROWS_READ_AT_ONCE**2, width), dtype=np.int32)
            indptr = np.r_[0 : len(indices) : ROWS_READ_AT_ONCE, len(indices)].astype(np.int32)
            matrix = indptr, indices, np.ones(len(indices), np.float32)
            out = np.empty((len(indptr) - 1, ROWS_READ_AT_ONCE + 1, *shape), np.float32)
            example = np.arange(len(out)), np.empty((0, 1), np.float32)
            self._run(
                state, numbers, ROWS_READ_AT_ONCE, matrix, *example, out=out.reshape(len(out), -1)
            )
            weights[first : first + len(indices)] = out[:, 1:].reshape(-1, *shape)[: len(indices)]
        return Trained(weights, out[0, 0].copy())
