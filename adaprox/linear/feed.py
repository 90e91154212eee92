"""The examples of a run, in the order in which it sees them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from adaprox.core.errors import InputError
from adaprox.data import Dataset, Examples, StreamedDataset
from adaprox.data.stream import concatenate
from adaprox.linear.problem import Problem


class Chunk(NamedTuple):
    """The next examples are `features[rows]`, which is left for an engine to copy if it must."""

    features: Any
    rows: np.ndarray
    targets: np.ndarray  # as the losses take them, one row for each of `rows`


def chunk_rows(problem: Problem) -> int:
    rows = min(8192 if problem.is_sparse else 512, max(2**20 // problem.outputs, 64))
    return max(rows // problem.options.batch_size, 1) * problem.options.batch_size


def feed(problem: Problem, seed: int, topic: int | None, rows: int, passes: int) -> Iterator[Chunk]:
    """`passes` passes over the first `rows` examples of the order that `seed` gives."""
    rng, size, data = np.random.default_rng(seed), chunk_rows(problem), problem.data
    parts: Iterator[tuple[Examples, np.ndarray]]
    if isinstance(data, StreamedDataset):
        parts = (part for _ in range(passes) for part in _streamed(problem, data, rng, rows))
    elif problem.is_ranking:
        yield from _pairs(problem, data, rng, topic, rows, passes)
        return
    else:
        parts = _in_memory(problem, data, rng, rows, passes)
    for examples, order in parts:
        for start in range(0, len(order), size):
            chosen = order[start : start + size]
            yield Chunk(examples.features, chosen, problem.signed(examples.targets[chosen]))


def _in_memory(
    problem: Problem, data: Dataset, rng: np.random.Generator, rows: int, passes: int
) -> Iterator[tuple[Examples, np.ndarray]]:
    order = np.arange(len(data.train))
    for _ in range(passes):
        order = (rng.permutation(order) if problem.options.shuffle else order)[:rows]
        yield data.train, order


def _streamed(
    problem: Problem, data: StreamedDataset, rng: np.random.Generator, rows: int
) -> Iterator[tuple[Examples, np.ndarray]]:
    """The file's first `rows` rows, through a buffer from which they leave at random."""
    size = chunk_rows(problem)
    capacity = problem.options.shuffle_buffer if problem.options.shuffle else 0
    waiting: list[Examples] = []
    # Reading half a buffer at a time keeps the cost of copying it in proportion.
    for fresh in data.chunks(max(capacity // (2 * size), 1) * size):
        fresh = fresh.take(slice(rows))
        rows -= len(fresh)
        pool = concatenate([*waiting, fresh])
        order = rng.permutation(len(pool)) if capacity else np.arange(len(pool))
        leaving = max(len(pool) - capacity, 0) // size * size if rows else len(pool)
        yield pool, order[:leaving]
        if not rows:
            return
        waiting = [pool.take(order[leaving:])]


def _pairs(
    problem: Problem,
    data: Dataset,
    rng: np.random.Generator,
    topic: int | None,
    rows: int,
    passes: int,
) -> Iterator[Chunk]:
    """Differences between an example and a less relevant one from the same query."""
    train, size = data.train, chunk_rows(problem)
    grades = problem.relevance(train, topic)
    queries = np.zeros(len(train), int) if train.queries is None else train.queries
    order = np.lexsort((grades, queries))
    new_query = np.diff(queries[order], prepend=queries[order[0]] - 1) != 0
    new_grade = new_query | (np.diff(grades[order], prepend=0) != 0)
    query_start, grade_start = (
        np.maximum.accumulate(np.where(new, np.arange(len(order)), 0))
        for new in (new_query, new_grade)
    )
    above_some = np.flatnonzero(grade_start > query_start)
    if not len(above_some):
        subject = "" if topic is None else f" of {data.labels.names[topic]!r}"
        raise InputError(f"no query has two training examples of different relevance{subject}")
    for _ in range(passes):
        for start in range(0, rows, size):
            better = rng.choice(above_some, min(size, rows - start))
            worse = rng.integers(query_start[better], grade_start[better])
            difference = train.features[order[better]] - train.features[order[worse]]
            yield Chunk(difference, np.arange(len(better)), np.ones((len(better), 1), np.float32))
