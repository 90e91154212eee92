"""Cuts a program into stages, each of which goes as far as one kernel's inputs.

Between stages only those arrays are held that a later one needs, and that no kernel which is yet
to change has touched.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn, Literal, Var

from adaprox.tracing.walker import Program, bind, opened, variables_in


class Stage(NamedTuple):
    equations: list[JaxprEqn]
    inputs: list[Var]  # the program's, or held from an earlier stage
    outputs: list[Var]  # to hold
    expired: list[Var]  # held, and of no more use after it

    def run(self, arrays: Sequence[Any], wanted: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """The `outputs`, and the `wanted`."""
        values = dict(zip(self.inputs, arrays, strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [x.val if isinstance(x, Literal) else values[x] for x in atoms]

        for equation in self.equations:
            results = bind(equation, read(equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return read(self.outputs), read(wanted)


def stages_of(
    program: Program,
    batch: Collection[Var],
    wanted: Sequence[Sequence[Any]],
    settled_after: dict[Var, int],
) -> list[Stage]:
    """A stage for each list that is `wanted`. A product's result changes until it is settled."""
    equations = opened(program).eqns
    maker = {x: i for i, equation in enumerate(equations) for x in equation.outvars}
    # For what depends on the batch, the first stage that may hold it.
    ready = dict.fromkeys(batch, 0)
    for equation in equations:
        since = [ready[x] for x in variables_in(equation.invars) if x in ready]
        since += [settled_after[x] + 1 for x in equation.outvars if x in settled_after]
        ready.update(dict.fromkeys(equation.outvars, max(since)) if since else {})

    held: set[Var] = set()
    drafts = []
    for stage, ends in enumerate(wanted):
        run, inputs = needed_for(equations, maker, variables_in(ends), held)
        made = [x for equation in run for x in equation.outvars if x not in held]
        settled = [x for x in made if ready.get(x, stage + 1) <= stage]
        held.update(settled)
        drafts.append((run, inputs, settled))
    last_use = {x: stage for stage, (_, inputs, _) in enumerate(drafts) for x in inputs}
    return [
        Stage(
            run,
            inputs,
            [x for x in settled if x in last_use],
            [x for x in inputs if x in held and last_use[x] == stage],
        )
        for stage, (run, inputs, settled) in enumerate(drafts)
    ]


def bytes_of(atoms: Iterable[Any]) -> int:
    types = (x.aval for x in atoms if hasattr(x.aval, "shape"))
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in types)


def needed_for(
    equations: list[JaxprEqn], maker: dict[Var, int], waiting: list[Var], held: set[Var]
) -> tuple[list[JaxprEqn], list[Var]]:
    """The equations that make the `waiting`, and the arrays that those start from."""
    run: set[int] = set()
    inputs: dict[Var, None] = {}
    while waiting:
        x = waiting.pop()
        if x in held or x not in maker:
            inputs[x] = None
        elif maker[x] not in run:
            run.add(maker[x])
            waiting += variables_in(equations[maker[x]].invars)
    return [equations[i] for i in sorted(run)], list(inputs)
