"""Which sets apply to which kernel, and the step for one of its matrices."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.one_shot.described import described
from adaprox.compression.one_shot.format_choices import FormatChoices
from adaprox.compression.one_shot.gradients import Gradients
from adaprox.compression.one_shot.shares import shared_out
from adaprox.compression.one_shot.unit_choices import UnitChoices
from adaprox.core.layout import LeafLayout
from adaprox.core.masks import by_name, leaf_name
from adaprox.core.precision import PyTree, working_dtype
from adaprox.core.storage import Arrays
from adaprox.core.trained_leaves import merge
from adaprox.formats.format import Format
from adaprox.formats.groups import Groups
from adaprox.formats.quantized_array import decode, in_range_of, is_quantized, with_scales
from adaprox.geometry.centers import is_centered
from adaprox.geometry.sets.budgets.budget import Budget
from adaprox.geometry.sets.quantized import Quantized
from adaprox.geometry.sets.size_budget import SizeBudget
from adaprox.geometry.solve_groups import DefaultAxis
from adaprox.geometry.terms import Constraint
from adaprox.solvers.full_metric.layer_problem import LayerProblem, as_matrix
from adaprox.solvers.full_metric.matrix_steps import Effort
from adaprox.tracing.kernels.matrices import Kernel, Matrix


class MetricTuning(NamedTuple):
    """Of a kernel's metric. These were chosen on validation text."""

    power: float  # of the squared gradients that weigh its rows
    ridge: float  # as a share of the shrinkage that held-out rows choose


# Pruning moves weights so far that the original's gradient says less, and shrinkage costs more.
FOR_LEVELS, FOR_ZEROS = MetricTuning(0.75, 1), MetricTuning(0.1, 0.25)


def require_supported(constraint: Constraint) -> None:
    name, axis = constraint.name, constraint.axis
    if isinstance(constraint, SizeBudget):
        return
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
        self.encodes = encodes
        self.format_choices: FormatChoices | None = None
        self.kernels: dict[str, LeafLayout] = {}
        self._budgets: dict[str, Budget] = {}
        self._quantizers: dict[str, Quantized] = {}
        self._counts: dict[Any, Any] = {}  # by kernel, or by matrix where they share a budget
        self._importance: dict[Matrix, Any] = {}
        self.units: dict[Any, UnitChoices] = {}
        self._dtypes = {name: jnp.result_type(x) for name, x in by_name(params).items()}
        self._params = params
        self._groups: dict[str, Groups] = {}
        for each in sorted((x.with_fixed_mask(params) for x in sets), key=lambda x: not x.is_grid):
            if not isinstance(each, SizeBudget):
                self._add(each, params)
            elif len(sets) > 1 or not encodes:
                raise ValueError("compress takes size_budget with encode=True, and no other set")
            else:
                self.format_choices = FormatChoices(each, params)
                self.kernels = self.format_choices.kernels
        if encodes and not (self._quantizers or self.format_choices):
            raise ValueError('encode=True needs a set such as adaprox.quantized(format="q4_0")')
        for name in self._quantizers.keys() & self._budgets.keys():
            self._quantizers[name].require_zeros(self._budgets[name], is_encoded=encodes)

    def _add(self, constraint: Any, params: PyTree) -> None:
        if self._groups and not constraint.is_grid:
            constraint = constraint.beside(self._groups)
        for path, x in jax.tree.leaves_with_path(constraint.select(params, params)):
            name, leaf = leaf_name(path), constraint._layout.of(path, x.shape)
            if leaf.role != "kernel":
                continue
            if not jnp.issubdtype(x.dtype, jnp.floating):
                raise TypeError(f"compress takes real floats, but the kernel {name!r} is {x.dtype}")
            slots: Any = self._quantizers if constraint.is_grid else self._budgets
            if name in slots:
                raise ValueError(
                    f"{slots[name].name} and {constraint.name} both apply to the kernel {name!r}; "
                    "keep them on different leaves with mask="
                )
            self.kernels[name], slots[name] = leaf, constraint
            if constraint.is_grid:
                self._groups[name] = constraint.groups_in(x.shape, path)
        if constraint.is_grid:
            return
        if constraint.counts_over == "units":
            self.units[constraint] = UnitChoices(constraint, params)
        elif constraint.counts_over == "layer":
            self._counts |= by_name(constraint.spread(constraint.keep, params))

    def units_to_reorder(self) -> tuple[Any, ...]:
        """Its `top_units` alone, if they could choose more freely by then reordering the units."""
        free = tuple(each.beside(self._groups, reorders=True) for each in self.units)
        counts = (count for each in free for count in each.spread(each.keep, self._params))
        return free if any(count.is_reordered for count in counts) else ()

    def has_units(self, matrix: Matrix) -> bool:
        return self._budgets.get(matrix.kernel.name) in self.units

    def sharing(self, matrices: list[Matrix]) -> dict[Budget, list[Matrix]]:
        """The matrices under each `top_k` that counts over the whole tree."""
        shared = dict.fromkeys(x for x in self._budgets.values() if x.counts_over == "tree")
        return {x: [m for m in matrices if self._budgets.get(m.kernel.name) is x] for x in shared}

    def share_out(
        self, matrices: list[Matrix], gradients: Gradients, weights: Callable[[Matrix], np.ndarray]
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

    def choose_formats(self, matrices: list[Matrix], costs: Arrays) -> None:
        assert self.format_choices
        self._quantizers = {k: x for k, x in self.format_choices.best(matrices, costs).items() if x}

    def only_rounds(self, matrix: Matrix) -> bool:
        return matrix.kernel.name not in self._budgets

    def is_encoded(self, kernel: Kernel) -> bool:
        return self.encodes and kernel.name in self._quantizers

    def form_of(self, kernel: Kernel) -> tuple[Format, int, np.dtype]:
        """A quantised kernel's format, its groups' size and its dtype."""
        quantizer, dtype = self._quantizers[kernel.name], self._dtypes[kernel.name]
        return (
            quantizer.format.for_dtype(dtype),
            int(quantizer.group_size or kernel.sides[0]),
            dtype,
        )

    def format_name(self, kernel: Kernel) -> str:
        quantizer = self._quantizers.get(kernel.name)
        return quantizer.format.name if quantizer else self._dtypes[kernel.name].name

    def facts(self) -> Iterator[str]:
        """All that the steps depend on, beside the calibration."""
        for sets in self._quantizers, self._budgets:
            yield repr({name: described(each) for name, each in sets.items()})
        yield repr([self.encodes, *(np.asarray(x).tolist() for x in self._counts.values())])
        yield repr([each.spread(each.keep, self._params) for each in self.units])

    def tuning(self, matrix: Matrix) -> MetricTuning:
        return FOR_LEVELS if self.only_rounds(matrix) else FOR_ZEROS

    def importance(self, matrix: Matrix, w: jax.Array) -> jax.Array:
        """Of each column. The root tempers an estimate that holds only for small changes."""
        outputs = self._importance.get(matrix, jnp.ones(matrix.kernel.sides[1]))
        return jnp.sqrt(jnp.asarray(outputs / outputs.mean(), w.dtype)).reshape(len(w), 1, -1)

    def step(
        self, matrix: Matrix, problem: LayerProblem, effort: Effort
    ) -> tuple[jax.Array, dict[str, Any]]:
        """The new weights in their blocks, and all that is to be kept of the step."""
        name, effort = matrix.kernel.name, effort.for_matrix(*matrix.kernel.sides)
        found, dtype = problem.target, self._dtypes[name]
        kept: dict[str, Any] = {}
        if (budget := self._budgets.get(name)) in self.units:
            found, kept = self.units[budget].step(matrix, problem, effort)
        elif budget:
            count = self._counts[matrix if matrix in self._counts else name]
            found = budget.matrix_step(problem, effort, np.asarray(count))
        if quantizer := self._quantizers.get(name):
            found, scales = quantizer.matrix_step(
                problem._replace(target=found), effort, dtype, bool(budget)
            )
        if not self.is_encoded(matrix.kernel):
            found = in_range_of(dtype, found)
            return found, kept | {"weights": as_matrix(np.asarray(found)).astype(dtype)}
        format, size, _ = self.form_of(matrix.kernel)
        encoded = with_scales(found, scales, format, Groups(found.shape, (1,), size), dtype)
        parts = enumerate(jax.device_get(jax.tree.leaves(encoded)))
        return found, kept | {f"encoded {i}": as_matrix(x) for i, x in parts}

    def settle(self, matrix: Matrix, read: Callable[[str], Arrays]) -> None:
        """After each step, whether this run took it or an earlier one."""
        if self.has_units(matrix):
            self.units[self._budgets[matrix.kernel.name]].settle(read(matrix.name))

    def finished(self, leaves: list[Any]) -> list[Any]:
        """With zeros in all the slices of the units that were dropped."""
        for choices in self.units.values():
            floats = jax.tree.unflatten(jax.tree.structure(self._params), decode(leaves))
            floats = merge(choices.with_all_slices_zeroed(floats), floats)
            zeroed = (choices.with_kept_first(*each) for each in by_name(floats).items())
            leaves = list(map(_with_zeros_of, leaves, zeroed))
        return leaves


def _with_zeros_of(leaf: Any, floats: Any) -> Any:
    if not is_quantized(leaf):
        return floats
    zeros = jnp.zeros(leaf.shape, working_dtype(floats))
    of_zero = with_scales(zeros, leaf.scales, leaf.format, leaf.groups, leaf.dtype).codes
    return replace(leaf, codes=jnp.where((floats == 0) & (decode(leaf) != 0), of_zero, leaf.codes))
