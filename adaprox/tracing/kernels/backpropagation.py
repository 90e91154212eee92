"""The gradient of a program, taken stage by stage, so that identical layers are compiled once."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

from adaprox.tracing.kernels.shared_programs import SharedPrograms
from adaprox.tracing.kernels.stages import Stage, bytes_of
from adaprox.tracing.walker import opened, variables_in

KEPT_BYTES = 2**27  # by one run of stages, unless that would make more runs than each has stages


class Run(NamedTuple):
    stages: range
    inner: list[Var]  # what they make, and only they read


class Backpropagation:
    """Of the program's first output, for its first `count` inputs. A stage ends where one is read.

    It keeps only what passes between stages, and works the rest out again on the way back. Where
    that is much, it keeps only what passes between runs of them, as in Chen and others, Training
    Deep Nets with Sublinear Memory Cost, 2016.
    """

    def __init__(self, program: ClosedJaxpr, count: int, programs: SharedPrograms) -> None:
        jaxpr, self._programs = opened(program), programs
        self._constants = dict(zip(jaxpr.constvars, program.consts, strict=True))
        self._inputs, self._outputs, self._count = jaxpr.invars, jaxpr.outvars, count
        self._stages = _cut(jaxpr.eqns, set(jaxpr.invars[:count]), variables_in(jaxpr.outvars))
        self._forward = [
            self._programs.of(functools.partial(x.run, wanted=[])) for x in self._stages
        ]
        self._runs = _runs_of(self._stages, variables_in(jaxpr.outvars))
        self._backward: dict[int, Callable[..., Any]] = {}
        self._varying = set(jaxpr.invars[:count])
        for equation in jaxpr.eqns:
            if self._varying.intersection(variables_in(equation.invars)):
                self._varying.update(filter(_is_inexact, equation.outvars))

    def __call__(
        self, arrays: Sequence[Any], totals: dict[int, Any]
    ) -> tuple[list[Any], list[Any]]:
        """The gradients, and the outputs. Where JAX cannot take a gradient, all are 0.

        For the inputs whose places `totals` has, they are added to those there, which it uses up.
        """
        values = self._constants | dict(zip(self._inputs, arrays, strict=True))
        for run in self._runs:
            self._advance(run, values)
            for x in run.inner:
                del values[x]
        results = [values[x] if isinstance(x, Var) else x.val for x in self._outputs]
        found = {self._inputs[place]: totals.pop(place) for place in list(totals)}
        try:
            self._add_gradients(values, found)
        except (NotImplementedError, ValueError):  # as for a `while_loop`, or a callback
            found = {}
        own = self._inputs[: self._count]
        return [found[x] if x in found else jnp.zeros_like(values[x]) for x in own], results

    def _advance(self, run: Run, values: dict[Var, Any]) -> None:
        for number in run.stages:
            stage = self._stages[number]
            # Or each stage that waits would hold a copy of the weights that are mapped from disk.
            made, _ = jax.block_until_ready(
                self._forward[number](list(map(values.get, stage.inputs)))
            )
            values.update(zip(stage.outputs, made, strict=True))

    def _add_gradients(self, values: dict[Var, Any], found: dict[Var, Any]) -> None:
        losses = self._varying.intersection(variables_in(self._outputs[:1]))
        found |= {x: jnp.ones_like(values[x]) for x in losses}
        for run in reversed(self._runs):
            if run.inner:
                self._advance(run, values)
            for number in reversed(run.stages):
                self._go_back(number, values, found)

    def _go_back(self, number: int, values: dict[Var, Any], found: dict[Var, Any]) -> None:
        stage = self._stages[number]
        ends = [x for x in stage.outputs if x in found]
        starts = [x for x in stage.inputs if x in self._varying]
        if ends and starts:
            backward = self._programs.of(functools.partial(_pulled_back, stage, starts, ends))
            arrays = [values[x] for x in stage.inputs], [found.pop(x) for x in ends]
            sums = self._backward.setdefault(number, backward)(*arrays, [*map(found.get, starts)])
            found.update(zip(starts, jax.block_until_ready(sums), strict=True))
        for x in stage.outputs:
            del values[x]


def _runs_of(stages: list[Stage], results: list[Var]) -> list[Run]:
    """The last run is gone back through at once, and so drops nothing."""
    total = bytes_of(x for stage in stages for x in stage.outputs)
    length = -(-len(stages) // min(total // KEPT_BYTES + 1, math.isqrt(len(stages))))
    runs: list[Run] = []
    later = set(results)
    for end in range(len(stages), 0, -length):
        own = range(max(end - length, 0), end)
        made = (x for i in own for x in stages[i].outputs) if runs else ()
        runs.append(Run(own, [x for x in made if x not in later]))
        later.update(x for i in own for x in stages[i].inputs)
    return runs[::-1]


def _pulled_back(
    stage: Stage, starts: list[Var], ends: list[Var], arrays: Any, of_ends: Any, so_far: Any
) -> list[jax.Array]:
    """The gradients `so_far` of the `starts`, with what reaches them through this stage."""
    given = dict(zip(stage.inputs, arrays, strict=True))

    def run(own: list[jax.Array]) -> list[jax.Array]:
        inputs = given | dict(zip(starts, own, strict=True))
        return stage.run(list(inputs.values()), ends)[1]

    [found] = jax.vjp(run, [given[x] for x in starts])[1](of_ends)
    return [x if earlier is None else x + earlier for x, earlier in zip(found, so_far, strict=True)]


def _cut(equations: list[JaxprEqn], marks: set[Var], results: list[Var]) -> list[Stage]:
    """From the end, so that what no result needs is left out."""
    runs: list[list[JaxprEqn]] = [[]]
    needed = set(results)
    for equation in reversed(equations):
        if needed.intersection(equation.outvars):
            needed.update(variables_in(equation.invars))
            if runs[-1] and marks.intersection(variables_in(equation.invars)):
                runs.append([])
            runs[-1].append(equation)
    stages, later = [], set(results)
    for run in (run[::-1] for run in runs):
        made = dict.fromkeys(x for equation in run for x in equation.outvars)
        read = dict.fromkeys(x for each in run for x in variables_in(each.invars) if x not in made)
        stages.append(Stage(run, list(read), [x for x in made if x in later], []))
        later.update(read)
    return stages[::-1]


def _is_inexact(x: Var) -> bool:
    return hasattr(x.aval, "dtype") and jnp.issubdtype(x.aval.dtype, jnp.inexact)
