"""The examples of a run, in the order in which it sees them."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from adaprox.core.errors import InputError
from adaprox.data.examples import Dataset, Examples
from adaprox.data.stream import StreamedDataset, concatenate
from adaprox.linear.problem import Problem


class Chunk(NamedTuple):
    """The next examples are `features[rows]`, which is left for an engine to copy if it must."""

    features: Any
    rows: np.ndarray
    targets: np.ndarray  # as the losses take them, one row for each of `rows`
    weights: np.ndarray | None = None  # likewise
    is_averaged: bool = False  # the weights after it are among those that are averaged


def chunk_rows(problem: Problem) -> int:
    rows = min(8192 if problem.is_sparse else 512, max(2**20 // problem.outputs, 64))
    return max(rows // problem.options.batch_size, 1) * problem.options.batch_size


def feed(problem: Problem, seed: int, topic: int | None, rows: int, passes: int) -> Iterator[Chunk]:
    """`passes` passes over the first `rows` examples of the order that `seed` gives."""
    rng, order = np.random.default_rng(seed), problem.used
    for left in range(passes, 0, -1):
        if isinstance(data := problem.data, StreamedDataset):
            chunks = _cut(problem, _streamed(problem, data, rng, rows))
        elif problem.is_ranking:
            chunks = _pairs(problem, data, rng, topic, rows)
        else:
            order = np.arange(len(data.train)) if order is None else order
            order = (rng.permutation(order) if problem.options.shuffle else order)[:rows]
            chunks = _cut(problem, [(data.train, order)])
        seen, is_averaged = 0, left <= problem.options.average_passes
        for chunk in chunks:
            seen += len(chunk.rows)
            yield chunk._replace(is_averaged=is_averaged and seen == rows)


def _cut(problem: Problem, parts: Iterable[tuple[Examples, np.ndarray]]) -> Iterator[Chunk]:
    size = chunk_rows(problem)
    for examples, order in parts:
        for start in range(0, len(order), size):
            chosen = order[start : start + size]
            targets = problem.signed(examples.targets[chosen])
            yield Chunk(examples.features, chosen, targets, problem.weights(examples, chosen))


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
    problem: Problem, data: Dataset, rng: np.random.Generator, topic: int | None, rows: int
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
    for start in range(0, rows, size):
        better = rng.choice(above_some, min(size, rows - start))
        worse = rng.integers(query_start[better], grade_start[better])
        difference = train.features[order[better]] - train.features[order[worse]]
        targets, weights = (
            np.ones((len(better), 1), np.float32),
            problem.weights(train, order[better]),
        )
        yield Chunk(difference, np.arange(len(better)), targets, weights)
