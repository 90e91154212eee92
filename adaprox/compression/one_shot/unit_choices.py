"""Which units stay under `top_units`. Every kernel that reads a layer's units has a say."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.layout import Placement, UnitClass, places_by_unit
from adaprox.core.precision import PyTree
from adaprox.core.storage import Arrays
from adaprox.geometry.prox import prox
from adaprox.geometry.sets.budgets.top_units import TopUnits, UnitCount, only_units
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.matrix_steps import Effort
from adaprox.solvers.full_metric.units import Reader, kept_units
from adaprox.tracing.kernels.matrices import Matrix


class _Reading(NamedTuple):
    key: str  # of a class and one of its layers
    allowed: UnitCount
    inputs: np.ndarray  # the matrix's, by unit


class UnitChoices:
    """A single reader chooses at its turn. Several choose before any step, in a `survey`."""

    def __init__(self, budget: TopUnits, params: PyTree) -> None:
        self._budget, self._counts = budget, budget.spread(budget.keep, params)
        self._kept: Arrays = {}

    def sharing(self, matrices: list[Matrix]) -> list[Matrix]:
        """Those that read units which another reads too."""
        readers = self._readers(matrices)
        return [x for x in matrices if any(readers[each.key] > 1 for each in self._readings(x))]

    def survey(
        self,
        matrices: list[Matrix],
        problems: Iterator[tuple[Matrix, LayerProblem]],
        effort: Effort,
    ) -> Arrays:
        """The units that they share. The problems' costs must be those of the loss."""
        readers, waiting, chosen = self._readers(matrices), defaultdict(list), {}
        for matrix, problem in problems:
            every_input = np.ones(matrix.kernel.sides[0], bool)
            for key, allowed, inputs in self._readings(matrix):
                if readers[key] > 1:
                    waiting[key].append(Reader(problem, inputs, every_input))
                if len(waiting[key]) == readers[key]:
                    chosen[key] = _chosen(waiting.pop(key), allowed, effort)
        return chosen

    def step(self, matrix: Matrix, problem: LayerProblem, effort: Effort) -> tuple[Any, Arrays]:
        """The weights, and the units that it has chosen, which are for `settle`."""
        is_read, chosen = np.ones(matrix.kernel.sides[0], bool), {}
        settled_first = sorted(self._readings(matrix), key=lambda x: x.key not in self._kept)
        for key, allowed, inputs in settled_first:
            if (kept := self._kept.get(key)) is None:
                kept = chosen[key] = _chosen([Reader(problem, inputs, is_read)], allowed, effort)
            is_read[inputs[~kept]] = False
        if is_read.all():
            return problem.target, chosen
        return self._budget.matrix_step(problem, effort, is_read), chosen

    def settle(self, result: Arrays) -> None:
        self._kept |= {key: x for key, x in result.items() if key.startswith("units")}

    def with_all_slices_zeroed(self, params: PyTree) -> PyTree:
        """The set's own step then settles any units that no kernel has read."""

        def step(selected: PyTree) -> PyTree:
            return prox(only_units(selected, self._choices()), 1.0, constraint=self._budget)

        return jax.jit(step)(self._budget.select(params, params))

    def with_kept_first(self, name: str, leaf: Any) -> Any:
        """Where the set allows it, the units that stay trade places with those that went."""
        for (units, kept), allowed in zip(self._choices(), self._counts, strict=True):
            for each in units.slices if allowed.is_reordered else ():
                if each.leaf == name:
                    places = each.place.sources(np.argsort(~kept, kind="stable"), leaf.ndim)
                    leaf = jnp.take_along_axis(leaf, places, each.place.axis)
        return leaf

    def _choices(self) -> list[tuple[UnitClass, np.ndarray]]:
        choices = []
        for number, units in enumerate(each.units for each in self._counts):
            layers, whole = range(math.prod(units.layers)), np.ones(units.count, bool)
            kept = [self._kept.get(_key(number, i), whole) for i in layers]
            choices.append((units, np.reshape(kept, (*units.layers, -1))))
        return choices

    def _readers(self, matrices: list[Matrix]) -> Counter[str]:
        return Counter(each.key for matrix in matrices for each in self._readings(matrix))

    def _readings(self, matrix: Matrix) -> Iterator[_Reading]:
        for number, allowed in enumerate(self._counts):
            for each in allowed.units.slices:
                if each.leaf == matrix.kernel.name and each.reads:
                    layer, inputs = _inputs_by_unit(matrix, allowed.units, each.place)
                    yield _Reading(_key(number, layer), allowed, inputs)


def _chosen(readers: list[Reader], allowed: UnitCount, effort: Effort) -> np.ndarray:
    return np.asarray(kept_units(readers, allowed.keep, allowed.block, effort.eliminations))


def _key(number: int, layer: int) -> str:
    return f"units {number} {layer}"


def _inputs_by_unit(matrix: Matrix, units: UnitClass, place: Placement) -> tuple[int, np.ndarray]:
    """With the layer whose units this matrix reads."""
    numbers = np.arange(math.prod(units.layers) * units.count).reshape(*units.layers, -1)
    of_weights = place.spread(numbers, len(matrix.kernel.leaf.shape), others=-1)
    owners = matrix.taken_from(of_weights)[:, 0]
    return int(owners.max()) // units.count, places_by_unit(owners)
