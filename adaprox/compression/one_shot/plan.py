"""Which sets apply to which kernel, and the step for one of its matrices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adaprox.compression.one_shot.encoded_kernels import EncodedKernels
from adaprox.compression.one_shot.gradients import Gradients
from adaprox.compression.one_shot.shares import shared_out
from adaprox.compression.one_shot.unit_choices import UnitChoices
from adaprox.core.layout import LeafLayout
from adaprox.core.masks import by_name, leaf_name
from adaprox.core.precision import PyTree
from adaprox.core.trained_leaves import merge
from adaprox.formats.quantized_array import in_range_of
from adaprox.geometry.centers import is_centered
from adaprox.geometry.sets.budgets.budget import Budget
from adaprox.geometry.sets.quantized import Quantized
from adaprox.geometry.solve_groups import DefaultAxis
from adaprox.geometry.terms import Constraint
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.matrix_steps import Effort
from adaprox.tracing.kernels.matrices import Matrix


class Tuning(NamedTuple):
    """Of a kernel's metric. These were chosen on validation text."""

    power: float  # of the squared gradients that weigh its rows
    ridge: float  # as a share of the shrinkage that held-out rows choose


# Pruning moves weights so far that the original's gradient says less, and shrinkage costs more.
FOR_LEVELS, FOR_ZEROS = Tuning(0.75, 1), Tuning(0.1, 0.25)


def require_supported(constraint: Constraint) -> None:
    name, axis = constraint.name, constraint.axis
    if not hasattr(constraint, "matrix_step") or is_centered(constraint):
        raise TypeError(f"compress takes quantized, and budgets with no center; got {name}")
    if any(map(callable, jax.tree.leaves([getattr(constraint, x) for x in constraint.numbers]))):
        raise TypeError(f"compress takes a single step, so the keep of {name} cannot be a schedule")
    if not (constraint._layout or axis is None or isinstance(axis, DefaultAxis)):
        raise ValueError(
            f"compress finds each kernel's axes by itself: give {name} no axis=. "
            "To compress an embedding table, name it in mask="
        )


class Plan:
    def __init__(self, sets: list[Constraint], params: PyTree, encodes: bool) -> None:
        """Each set has a layout."""
        self.encoded = EncodedKernels() if encodes else None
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
        if encodes and not self._grids:
            raise ValueError('encode=True needs a set such as adaprox.quantized(format="q4_0")')
        for name in self._grids.keys() & self._budgets.keys():
            self._grids[name].require_zeros(self._budgets[name], is_encoded=encodes)

    def _add(self, constraint: Any, params: PyTree) -> None:
        for path, x in jax.tree.leaves_with_path(constraint.select(params, params)):
            name, leaf = leaf_name(path), constraint._layout.of(path, x.shape)
            if leaf.role != "kernel":
                continue
            if not jnp.issubdtype(x.dtype, jnp.floating):
                raise TypeError(f"compress takes real floats, but the kernel {name!r} is {x.dtype}")
            slots: Any = self._grids if constraint.is_grid else self._budgets
            if name in slots:
                raise ValueError(
                    f"{slots[name].name} and {constraint.name} both apply to the kernel {name!r}; "
                    "keep them on different leaves with mask="
                )
            self.kernels[name], self._dtypes[name], slots[name] = leaf, x.dtype, constraint
            if constraint.is_grid:
                constraint.groups_in(x.shape, path)
        if constraint.is_grid:
            return
        if constraint.counts_over == "units":
            self._units[constraint] = UnitChoices(constraint, params)
        elif constraint.counts_over == "layer":
            self._counts |= by_name(constraint.spread(constraint.keep, params))

    def sharing(self, matrices: list[Matrix]) -> dict[Budget, list[Matrix]]:
        """The matrices under each `top_k` that counts over the whole tree."""
        shared = dict.fromkeys(x for x in self._budgets.values() if x.counts_over == "tree")
        return {x: [m for m in matrices if self._budgets.get(m.kernel.name) is x] for x in shared}

    def share_out(
        self, matrices: list[Matrix], gradients: Gradients, weights: Callable[[Matrix], jax.Array]
    ) -> None:
        """Gives each of those its count."""
        for budget, own in self.sharing(matrices).items():
            total = int(budget.spread(budget.keep, self._params))
            if len(own) == 1:
                self._counts[own[0]] = total
                continue
            costs = gradients.sensitivities()
            self._counts |= shared_out(total, {x: costs[x] for x in own}, weights)
            self._importance |= {x: costs[x].outputs for x in own}

    def tuning(self, matrix: Matrix) -> Tuning:
        return FOR_ZEROS if matrix.kernel.name in self._budgets else FOR_LEVELS

    def importance(self, matrix: Matrix, w: jax.Array) -> jax.Array:
        """Of each column. The root tempers an estimate that holds only for small changes."""
        outputs = self._importance.get(matrix, jnp.ones(matrix.kernel.sides[1]))
        return jnp.sqrt(jnp.asarray(outputs / outputs.mean(), w.dtype)).reshape(len(w), 1, -1)

    def step(self, matrix: Matrix, problem: LayerProblem, effort: Effort) -> jax.Array:
        name, effort = matrix.kernel.name, effort.for_matrix(*matrix.kernel.sides)
        if budget := self._budgets.get(name):
            problem = problem._replace(target=self._within(budget, matrix, problem, effort))
        found, dtype = problem.target, self._dtypes[name]
        if grid := self._grids.get(name):
            found, scales = grid.matrix_step(problem, effort, dtype, bool(budget))
            if self.encoded:
                self.encoded.add(matrix, grid, found, scales, dtype)
        return in_range_of(dtype, found)

    def _within(
        self, budget: Budget, matrix: Matrix, problem: LayerProblem, effort: Effort
    ) -> jax.Array:
        if budget in self._units:
            return self._units[budget].step(matrix, problem, effort)
        count = self._counts[matrix if matrix in self._counts else matrix.kernel.name]
        return budget.matrix_step(problem, effort, jnp.asarray(count))

    def finished(self, params: PyTree) -> PyTree:
        for choices in self._units.values():
            params = merge(choices.with_all_slices_zeroed(params), params)
        return params
