"""Takes batches through a model one kernel at a time, and hands out each kernel's inputs."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from adaprox.compression.one_shot.tapped_loss import TappedLoss
from adaprox.tracing.kernels.matrices import Matrix
from adaprox.tracing.kernels.stages import stages_of
from adaprox.tracing.kernels.taps import Tap
from adaprox.tracing.walker import opened

# One version of a model: from an array's place, and the matrices that are multiplied, to the array.
Version = Callable[[int, list[Matrix]], jax.Array]


class Route:
    """A loss's program in stages, one for each matrix in this `order`."""

    def __init__(self, loss: TappedLoss, order: Sequence[Matrix]) -> None:
        self.loss, jaxpr = loss, opened(loss.program)
        count = len(jaxpr.invars) - len(loss.group.first)
        self.places = {x: place for place, x in enumerate(jaxpr.invars[:count])}
        self.of_batch = jaxpr.invars[count:]
        self.constants = dict(zip(jaxpr.constvars, loss.program.consts, strict=True))
        self.wanted: list[list[Tap]] = []
        settled_after: dict[Any, int] = {}
        makers: dict[Any, list[Matrix]] = {}
        for stage, matrix in enumerate(order):
            taps = [loss.taps[piece.use] for piece in loss.pieces[matrix]]
            self.wanted.append([tap._replace(result=None) for tap in taps])
            for tap in taps:
                settled_after[tap.result] = stage
                makers.setdefault(tap.result, []).append(matrix)
        ends = list(map(jax.tree.leaves, self.wanted))
        self.stages = stages_of(loss.program, self.of_batch, ends, settled_after)
        self.multiplied = [
            [matrix for each in x.equations for y in each.outvars for matrix in makers.get(y, ())]
            for x in self.stages
        ]
        self.programs = [
            loss.programs.of(functools.partial(stage.run, wanted=own))
            for stage, own in zip(self.stages, ends, strict=True)
        ]


class Stream:
    """Batches on their way along a route, through each of some versions of the model."""

    def __init__(
        self, route: Route, batches: dict[int, list[Any]], versions: Sequence[Version]
    ) -> None:
        self.route, self._versions = route, versions
        self._held = {
            number: [dict(zip(route.of_batch, batch, strict=True)) for _ in versions]
            for number, batch in batches.items()
        }

    def through(self, stage: int) -> Iterator[tuple[int, list[list[Tap]]]]:
        """Each batch's number, and its taps by version. It moves on as the result is read."""
        route, plan = self.route, self.route.stages[stage]
        places = {x: route.places[x] for x in plan.inputs if x in route.places}
        shared = [
            route.constants | {x: version(i, route.multiplied[stage]) for x, i in places.items()}
            for version in self._versions
        ]
        structure = jax.tree.structure(route.wanted[stage])
        for number, each in self._held.items():
            seen = []
            for arrays, held in zip(shared, each, strict=True):
                inputs = [held[x] if x in held else arrays[x] for x in plan.inputs]
                made, found = jax.block_until_ready(route.programs[stage](inputs))
                held.update(zip(plan.outputs, made, strict=True))
                for x in plan.expired:
                    del held[x]
                seen.append(jax.tree.unflatten(structure, found))
            yield number, seen
