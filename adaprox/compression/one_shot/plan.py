"""Which sets apply to which kernel, and the step for one of its matrices."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from adaprox.compression.one_shot import matrix_steps
from adaprox.compression.one_shot.calibration import Calibration
from adaprox.compression.one_shot.matrix_steps import Effort
from adaprox.compression.one_shot.sensitivity import sensitivities
from adaprox.compression.one_shot.shares import shared_out
from adaprox.compression.one_shot.unit_choices import UnitChoices
from adaprox.core.layout import LeafLayout
from adaprox.core.masks import by_name, leaf_name
from adaprox.core.precision import PyTree
from adaprox.core.trained_leaves import merge
from adaprox.geometry.centers import is_centered
from adaprox.geometry.sets.budgets.budget import Budget
from adaprox.geometry.sets.budgets.n_of_m import NOfM
from adaprox.geometry.sets.budgets.top_groups import TopGroups
from adaprox.geometry.sets.budgets.top_k import TopK
from adaprox.geometry.sets.budgets.top_units import TopUnits
from adaprox.geometry.sets.quantized import Quantized
from adaprox.geometry.solve_groups import DefaultAxis
from adaprox.geometry.terms import Constraint
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.tracing.kernels.matrices import Matrix


def require_supported(constraint: Constraint) -> None:
    name, axis = constraint.name, constraint.axis
    if not isinstance(constraint, Budget | Quantized) or is_centered(constraint):
        raise TypeError(f"compress takes quantized, and budgets with no center; got {name}")
    if isinstance(constraint, Budget) and any(map(callable, jax.tree.leaves(constraint.keep))):
        raise TypeError(f"compress takes a single step, so the keep of {name} cannot be a schedule")
    if not (constraint._layout or axis is None or isinstance(axis, DefaultAxis)):
        raise ValueError(
            f"compress finds each kernel's axes by itself: give {name} no axis=. "
            "For other leaves, such as embedding tables, use adaprox.prox"
        )


class Plan:
    def __init__(self, sets: list[Constraint], params: PyTree) -> None:
        """Each set has a layout."""
        self.kernels: dict[str, LeafLayout] = {}
        self._budgets: dict[str, Budget] = {}
        self._grids: dict[str, Quantized] = {}
        self._counts: dict[Any, Any] = {}  # by kernel, or by matrix where they share a budget
        self._importance: dict[Matrix, Any] = {}
        self._units: dict[Budget, UnitChoices] = {}
        self._dtypes: dict[str, Any] = {}
        self._params = params
        for each in sets:
            self._add(each.with_fixed_mask(params), params)

    def _add(self, constraint: Any, params: PyTree) -> None:
        for path, x in jax.tree.leaves_with_path(constraint.select(params, params)):
            name, leaf = leaf_name(path), constraint._layout.of(path, x.shape)
            if leaf.role != "kernel":
                continue
            if not jnp.issubdtype(x.dtype, jnp.floating):
                raise TypeError(f"compress takes real floats, but the kernel {name!r} is {x.dtype}")
            slots: Any = self._grids if isinstance(constraint, Quantized) else self._budgets
            if name in slots:
                raise ValueError(
                    f"{slots[name].name} and {constraint.name} both apply to the kernel {name!r}; "
                    "keep them on different leaves with mask="
                )
            self.kernels[name], self._dtypes[name], slots[name] = leaf, x.dtype, constraint
            if isinstance(constraint, Quantized):
                constraint.inputs_in(x.shape, path)
        if isinstance(constraint, TopUnits):
            self._units[constraint] = UnitChoices(constraint, params)
        elif isinstance(constraint, Budget) and not isinstance(constraint, TopK):
            self._counts |= by_name(constraint.spread(constraint.keep, params))

    def share_out(self, calibration: Calibration, batches: int) -> None:
        """Gives a count to each matrix that is under a `top_k` with others."""
        shared = dict.fromkeys(each for each in self._budgets.values() if isinstance(each, TopK))
        for budget in shared:
            total = int(budget.spread(budget.keep, self._params))
            own = [x for x in calibration.matrices if self._budgets.get(x.kernel.name) is budget]
            if len(own) == 1:
                self._counts[own[0]] = total
                continue
            costs = sensitivities(calibration, batches)
            self._counts |= shared_out(total, {x: costs[x] for x in own}, calibration.weights)
            self._importance |= {x: costs[x].outputs for x in own}

    def importance(self, matrix: Matrix, w: jax.Array) -> jax.Array:
        """Of each column. The root tempers an estimate that holds only for small changes."""
        outputs = self._importance.get(matrix, jnp.ones(matrix.kernel.sides[1]))
        return jnp.sqrt(jnp.asarray(outputs / outputs.mean(), w.dtype)).reshape(len(w), 1, -1)

    def step(self, matrix: Matrix, problem: LayerProblem, effort: Effort) -> jax.Array:
        name, effort = matrix.kernel.name, effort.for_matrix(*matrix.kernel.sides)
        if budget := self._budgets.get(name):
            problem = problem._replace(target=self._within(budget, matrix, problem, effort))
        if not (grid := self._grids.get(name)):
            # Making up for the weights that go can take one that stays past a float16's range.
            largest = float(jnp.finfo(self._dtypes[name]).max)
            return jnp.clip(problem.target, -largest, largest)
        members = int(grid.group_size or matrix.kernel.sides[0])
        quantizer = dataclasses.replace(grid.quantizer, dtype=self._dtypes[name])
        return matrix_steps.on_grid(problem, effort, quantizer, members, bool(budget))

    def _within(
        self, budget: Budget, matrix: Matrix, problem: LayerProblem, effort: Effort
    ) -> jax.Array:
        if isinstance(budget, TopUnits):
            return self._units[budget].step(matrix, problem, effort)
        count = jnp.asarray(
            self._counts[matrix if isinstance(budget, TopK) else matrix.kernel.name]
        )
        if isinstance(budget, NOfM):
            return matrix_steps.with_runs(problem, effort, count, budget.run)
        if isinstance(budget, TopGroups):
            return matrix_steps.with_columns(problem, count)
        return matrix_steps.with_weights(problem, effort, count)

    def finished(self, params: PyTree) -> PyTree:
        for choices in self._units.values():
            params = merge(choices.with_all_slices_zeroed(params), params)
        return params
