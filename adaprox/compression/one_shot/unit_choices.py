"""Which units stay under `top_units`. The first kernel that reads a layer's units chooses."""

import math
from typing import Any

import jax
import numpy as np

from adaprox.core.layout import Placement, UnitClass
from adaprox.core.precision import PyTree
from adaprox.core.storage import Arrays
from adaprox.geometry.prox import prox
from adaprox.geometry.sets.budgets.top_units import TopUnits, only_units
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.matrix_steps import Effort, OpenUnits
from adaprox.tracing.kernels.matrices import Matrix


class UnitChoices:
    def __init__(self, budget: TopUnits, params: PyTree) -> None:
        self._budget, self._counts = budget, budget.spread(budget.keep, params)
        self._kept: Arrays = {}  # by class and layer

    def step(self, matrix: Matrix, problem: LayerProblem, effort: Effort) -> tuple[Any, Arrays]:
        """The weights, and the units that it has chosen, which are for `settle`."""
        is_read, undecided = np.ones(matrix.kernel.sides[0], bool), {}
        for number, (units, count) in enumerate(self._counts):
            for each in units.slices:
                if each.leaf == matrix.kernel.name and each.reads:
                    layer, members = _members(matrix, units, each.place)
                    if (kept := self._kept.get(_key(number, layer))) is None:
                        undecided[_key(number, layer)] = OpenUnits(members, count)
                    else:
                        is_read &= ~members[~kept].any(0)
        if is_read.all() and not undecided:
            return problem.target, {}
        allowed = is_read, list(undecided.values())
        found, chosen = self._budget.matrix_step(problem, effort, allowed)
        return found, dict(zip(undecided, chosen, strict=True))

    def settle(self, result: Arrays) -> None:
        self._kept |= {key: x for key, x in result.items() if key.startswith("units")}

    def with_all_slices_zeroed(self, params: PyTree) -> PyTree:
        """The set's own step then settles any units that no kernel has read."""
        choices = []
        for number, (units, _) in enumerate(self._counts):
            layers, whole = range(math.prod(units.layers)), np.ones(units.count, bool)
            kept = [self._kept.get(_key(number, i), whole) for i in layers]
            choices.append((units, np.reshape(kept, (*units.layers, -1))))

        def step(selected: PyTree) -> PyTree:
            return prox(only_units(selected, choices), 1.0, constraint=self._budget)

        return jax.jit(step)(self._budget.select(params, params))


def _key(number: int, layer: int) -> str:
    return f"units {number} {layer}"


def _members(matrix: Matrix, units: UnitClass, place: Placement) -> tuple[int, np.ndarray]:
    """The layer whose units this matrix reads, and which of its inputs each unit has."""
    numbers = np.arange(math.prod(units.layers) * units.count).reshape(*units.layers, -1)
    of_weights = place.spread(numbers, len(matrix.kernel.leaf.shape), others=-1)
    of_inputs = matrix.taken_from(of_weights)[:, 0]
    layer = int(of_inputs.max()) // units.count
    return layer, of_inputs == numbers.reshape(-1, units.count)[layer][:, None]
