"""Sorts the batches into groups that each run through one program."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from adaprox.core.npz_arrays import is_key
from adaprox.core.precision import PyTree
from adaprox.core.sharding import spec_of
from adaprox.tracing.padding import CannotPad, padded, run_padded
from adaprox.tracing.traced_model import Skeleton, Variables, arrays_of, trace_model
from adaprox.tracing.walker import Program, equations_in, name_of

FEW_SHAPES = 2  # as with a last batch that is shorter. So many are not worth padding
WORTHWHILE = 2 / 3  # of the padded size, for the short batches to get a program of their own


class BatchGroup(NamedTuple):
    program: Any  # of the loss. It takes the arrays of the variables, and then those of a batch
    batches: dict[int, list[Any]]  # by their places among all
    parts: Sequence["BatchGroup"] = ()  # if it is padded, the groups that it stands for

    @property
    def first(self) -> list[Any]:
        return next(iter(self.batches.values()))


def batch_groups(
    loss: Callable[..., Any], variables: Variables, batches: Sequence[PyTree]
) -> list[BatchGroup]:
    of_one_shape: dict[Any, dict[int, Any]] = defaultdict(dict)
    for number, batch in enumerate(batches):
        of_one_shape[Skeleton.of(batch), *map(jax.typeof, arrays_of(batch))][number] = batch
    alike = defaultdict(list)
    for (skeleton, *types), own in of_one_shape.items():
        program = trace_model(loss, variables, (own[min(own)],)).program
        group = BatchGroup(program, {number: arrays_of(x) for number, x in own.items()})
        kind = skeleton, *((x.dtype, x.ndim) for x in types), *map(name_of, equations_in(program))
        alike[kind].append(group)
    return [group for each in alike.values() for group in _merged(each, arrays_of(variables))]


def _merged(groups: list[BatchGroup], weights: list[Any]) -> list[BatchGroup]:
    arrays = [x for group in groups for x in group.first]
    is_explicit = any(any(spec_of(x)) for x in (*arrays, *weights))  # masks would need shardings
    if len(groups) <= FEW_SHAPES or is_explicit or not all(x.size for x in arrays):
        return groups
    try:
        return [_padded(each, weights) if each[1:] else each[0] for each in _by_size(groups)]
    except CannotPad:
        return groups


def _longest(groups: list[BatchGroup]) -> list[tuple[int, ...]]:
    shapes = zip(*([x.shape for x in group.first] for group in groups), strict=True)
    return [tuple(map(max, zip(*each, strict=True))) for each in shapes]


def _by_size(groups: list[BatchGroup]) -> Iterator[list[BatchGroup]]:
    def size(part: list[BatchGroup]) -> int:
        return sum(map(math.prod, _longest(part))) * sum(len(x.batches) for x in part)

    groups = sorted(groups, key=lambda x: sum(array.size for array in x.first))
    cuts = ([groups[:i], groups[i:]] for i in range(1, len(groups)))
    best = min(cuts, key=lambda cut: sum(map(size, cut)))
    yield from best if sum(map(size, best)) < WORTHWHILE * size(groups) else [groups]


def _padded(groups: list[BatchGroup], weights: list[Any]) -> BatchGroup:
    """Each batch gets one more array, which says whose program it is to follow."""
    programs: list[Program] = [group.program for group in groups]
    shapes, batches = _longest(groups), {}

    def lengthened(x: Any, shape: tuple[int, ...]) -> Any:
        if x.shape != shape and is_key(x):
            raise CannotPad
        return x if x.shape == shape else padded(np.asarray(x), shape)

    for which, group in enumerate(groups):
        for number, batch in group.batches.items():
            batches[number] = [*map(lengthened, batch, shapes), np.int32(which)]
    trace = jax.make_jaxpr(lambda *arrays: run_padded(programs, arrays[-1], arrays[:-1])[0])
    return BatchGroup(trace(*weights, *batches[number]), dict(sorted(batches.items())), groups)
