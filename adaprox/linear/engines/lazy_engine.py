"""A scan that gathers and scatters only the rows that an example touches.

The table is (features, columns, settings): the settings share the indices and fill the vectors.
Each example runs at the smallest of a few widths that holds it, all in one compiled program.
Off the CPU, where a branch is dear, a whole block runs at the width of its longest example.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adaprox.algorithms.by_name.family import Family, Numbers
from adaprox.core.system.device_memory import tree_bytes
from adaprox.lazy.from_dense import row_optimizer
from adaprox.lazy.packing import pack, unpack
from adaprox.lazy.repeated_indices import merge_repeats
from adaprox.lazy.row_optimizer import RowOptimizer
from adaprox.linear.engines.batches import labels_in_batches, run_if
from adaprox.linear.engines.engine import Weights
from adaprox.linear.engines.feed import Chunk, chunk_rows
from adaprox.linear.engines.learner import LinearLearner
from adaprox.linear.engines.xla_options import compiled_scan
from adaprox.linear.problem import Problem

MAX_WIDTHS = 4  # each is compiled


class LazyEngine:
    description = "lazy"
    runs_in_jax = True

    def __init__(self, problem: Problem, family: Family) -> None:
        """Raises `NoLazyForm` if the family has none."""
        self.problem, self.learner = problem, LinearLearner(problem, family, label_axis=-1)
        self.batch = problem.options.batch_size
        self.steps = chunk_rows(problem) // self.batch
        typical, longest = (self.batch * length for length in problem.row_lengths)
        count = min(math.ceil(math.log2(longest / typical)) + 1, MAX_WIDTHS)
        widths = np.geomspace(longest, typical, max(count, 1))
        self.widths = sorted({8 * math.ceil(width / 8) for width in widths})
        self.capacity = 2 * self.steps * typical + longest
        numbers = dict.fromkeys(family.number_keys, jnp.float32(1))
        self.layout = jax.eval_shape(self._blank_state, numbers)
        self.start = jax.jit(self._start)
        self.scan = compiled_scan(self._scan)
        self.scans_at = {
            width: compiled_scan(functools.partial(self._scan_at, width)) for width in self.widths
        }
        self.read = jax.jit(jax.vmap(self._read, (-1, 0), -1))

    @property
    def bytes_per_setting(self) -> int:
        line = jax.eval_shape(pack, self.layout)[0]
        return self.problem.width * (tree_bytes(line) + 8 * self.problem.outputs)

    def _optimizer(self, numbers: dict[str, Any]) -> RowOptimizer:
        shape = (self.problem.width, self.problem.outputs)[: 1 if self.learner.labels_apart else 2]
        return self.learner.optimizer(numbers, lambda dense: row_optimizer(dense, shape))

    def _blank_state(self, numbers: dict[str, Any]) -> Any:
        return self._optimizer(numbers).init(self.learner.start(1))

    def _start(self, numbers: Numbers) -> Any:
        line, shared = jax.vmap(lambda n: pack(self._blank_state(n)), out_axes=-1)(numbers)
        return jnp.broadcast_to(line, (self.problem.width, *line.shape[1:])), shared

    def start_at(self, numbers: Numbers, known: Weights) -> Any:
        def of_setting(numbers: dict[str, Any], params: Any) -> Any:
            return pack(self._optimizer(numbers).init(params))

        return jax.jit(jax.vmap(of_setting, (0, None), -1))(numbers, self.learner.start_at(known))

    def rebased(self, state: Any, numbers: Numbers, known: Weights) -> Any:
        def of_setting(table: jax.Array, shared: Any) -> Any:
            return pack(self.learner.rebased(unpack(table, shared, self.layout), known))

        return jax.vmap(of_setting, -1, -1)(*state)

    def export(self, state: Any, setting: int) -> list[np.ndarray]:
        return [np.asarray(x[..., setting : setting + 1]) for x in jax.tree.leaves(state)]

    def restore(self, blank: Any, arrays: list[np.ndarray]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(blank), arrays)

    def _read(self, state: Any, numbers: dict[str, Any]) -> Any:
        table, shared = state
        return self._optimizer(numbers).weights(unpack(table, shared, self.layout))

    def _step(self, width: int, numbers: Numbers, entries: Any, batch: Any, state: Any) -> Any:
        (table, shared), (start, length, *labels) = state, batch
        indices, values, owners = jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(x, start, width), entries
        )
        live = jnp.arange(width) < length
        indices, values = jnp.where(live, indices, len(table)), jnp.where(live, values, 0)[:, None]

        def score(matrix: jax.Array) -> jax.Array:
            if owners is None:
                return jnp.sum(values * matrix, axis=0, keepdims=True)
            return jax.ops.segment_sum(values * matrix, owners, self.batch)

        def pull_back(slopes: jax.Array) -> jax.Array:
            if owners is None:
                return values * slopes
            return merge_repeats(indices, values * slopes[owners])[0]

        def of_setting(lines: jax.Array, shared: Any, numbers: dict[str, Any]) -> Any:
            rows = unpack(lines, shared, self.layout)
            optimizer = self._optimizer(numbers)
            rows, scores = self.learner.learn(optimizer, rows, score, pull_back, *labels)
            return pack(rows), scores

        lines = table.at[indices].get(mode="clip")
        (lines, shared), scores = jax.vmap(of_setting, (-1, -1, 0), -1)(lines, shared, numbers)
        written = indices
        if owners is not None:
            written = jnp.where(merge_repeats(indices, values)[1], indices, len(table))
        return (table.at[written].set(lines, mode="drop"), shared), scores

    def _scan(self, state: Any, numbers: Numbers, entries: Any, batches: Any) -> Any:
        def step(state: Any, batch: Any) -> tuple[Any, jax.Array]:
            _, length, targets, count, _ = batch
            scores = jnp.zeros((*targets.shape, state[0].shape[-1]), jnp.float32)
            for below, width in zip([-1, *self.widths], self.widths, strict=False):
                fits = (count > 0) & (below < length) & (length <= width)
                at_width = functools.partial(self._step, width, numbers, entries, batch)
                state, scores = run_if(fits, at_width, state, scores)
            return state, scores

        return jax.lax.scan(step, state, batches)

    def _scan_at(self, width: int, state: Any, numbers: Numbers, entries: Any, batches: Any) -> Any:
        def step(state: Any, batch: Any) -> tuple[Any, jax.Array]:
            _, _, _, count, _ = batch
            # Padding has no entries, so it leaves the table as it is.
            (table, shared), scores = self._step(width, numbers, entries, batch, state)
            return (table, optax.tree.where(count > 0, shared, state[1])), scores

        return jax.lax.scan(step, state, batches)

    def scan_for(self, batches: Any) -> Any:
        if jax.default_backend() == "cpu":
            return self.scan
        return self.scans_at[min(width for width in self.widths if width >= batches[1].max())]

    def blocks(self, chunk: Chunk) -> Iterator[tuple[int, Any, Any]]:
        """The chunk in as few parts as fit the scan's shapes: rows, entries and batches."""
        rows, first, starts = len(chunk.rows), 0, chunk.features.indptr
        ends = np.append(0, np.cumsum(starts[chunk.rows + 1] - starts[chunk.rows]))
        edges = ends[np.minimum(np.arange(0, rows + self.batch, self.batch), rows)]
        while first < len(edges) - 1:
            last = int(np.searchsorted(edges, int(edges[first]) + self.capacity, "right")) - 1
            span = slice(first * self.batch, last * self.batch)
            part = chunk.features[chunk.rows[span]]
            owners = part.tocoo().row % self.batch if self.batch > 1 else None
            room = (0, self.capacity + self.widths[-1] - part.nnz)
            entries = jax.tree.map(
                functools.partial(np.pad, pad_width=room), (part.indices, part.data, owners)
            )
            bounds = np.pad(
                edges[first : last + 1] - edges[first], (0, self.steps - last + first), "edge"
            )
            labels = labels_in_batches(chunk, span, self.steps, self.batch)
            yield part.shape[0], entries, (bounds[:-1], np.diff(bounds), *labels)
            first = last

    def advance(self, state: Any, numbers: Numbers, chunk: Chunk) -> tuple[Any, np.ndarray]:
        scores = []
        for rows, entries, batches in self.blocks(chunk):
            state, block = self.scan_for(batches)(state, numbers, entries, batches)
            scores.append(np.asarray(block).reshape(-1, *block.shape[2:])[:rows])
        return state, np.concatenate(scores)

    def finish(self, state: Any, numbers: Numbers) -> Weights:
        matrix, bias = jax.tree.map(np.asarray, self.read(state, numbers))
        return Weights(matrix, np.zeros_like(matrix[0]) if bias is None else bias[0])
