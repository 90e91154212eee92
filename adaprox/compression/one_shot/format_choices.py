"""Chooses each leaf's format under a `size_budget`, by what each format would cost the loss.

To second order, an error `e` in a column costs `s·eᵀAe`. There `A` is the mean Gram matrix of the
inputs, and `s` the sum of the squared gradients at that column's output. A sample of columns is
rounded in the diagonal of `A`. The pivots of `A`, which GPTQ's errors follow, chose no better.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.compression.one_shot.described import described
from adaprox.compression.pack import most_overhead
from adaprox.core.errors import InputError
from adaprox.core.layout import LeafLayout
from adaprox.core.precision import PyTree, divide
from adaprox.core.storage import Arrays
from adaprox.formats.format import Format
from adaprox.formats.groups import Groups
from adaprox.formats.quantized_array import bytes_in
from adaprox.geometry.sets.quantized import Quantized
from adaprox.geometry.sets.size_budget import SizeBudget
from adaprox.solvers.full_metric.shrinkage import Moments
from adaprox.solvers.knapsack import cheapest
from adaprox.tracing.kernels.matrices import Matrix
from adaprox.tracing.traced_model import named_arrays

COLUMNS = 64  # in a matrix's sample


class Option(NamedTuple):
    quantizer: Quantized | None  # None for floats
    size: int  # in bytes


class FormatChoices:
    def __init__(self, budget: SizeBudget, params: PyTree) -> None:
        """It refuses a budget that nothing can meet."""
        assert budget._layout
        self._options: dict[str, list[Option]] = {}
        self._dtypes = {name: jnp.result_type(x) for name, x in named_arrays(params)}
        self.kernels: dict[str, LeafLayout] = {}
        sizes = {name: x.size * x.dtype.itemsize for name, x in named_arrays(params)}
        for name, x in named_arrays(budget.select(params, params)):
            leaf = budget._layout.leaves[name]
            if x.size and (options := _options(budget.quantizers, leaf, self._dtypes[name])):
                self.kernels[name] = leaf
                self._options[name] = [*options, Option(None, sizes.pop(name))]
        overhead = budget.overhead
        if overhead is None:
            overhead = most_overhead(floats=list(sizes), encoded=list(self.kernels))
        self._room = budget.size - overhead - sum(sizes.values())
        smallest = sum(min(x.size for x in own) for own in self._options.values())
        if smallest > self._room:
            raise InputError(
                f"no choice of formats fits {budget.size:,} bytes: the least size is "
                f"{budget.size - self._room + smallest:,}"
            )

    def facts(self) -> Iterator[str]:
        """All that the costs depend on, beside the calibration. The budget's size is not."""
        yield repr(described(self._options))

    def costs(
        self, matrix: Matrix, w: jax.Array, moments: Moments, outputs: np.ndarray, lookups: float
    ) -> np.ndarray:
        """The metric's mean entry, and then each option's error in the metric over that.

        `outputs` has each column's `s`. `lookups` is a table's sum of squared gradients.
        """
        diagonal, energies = map(np.asarray, _diagonal_and_energies(w, moments))
        outputs = outputs.reshape(len(w), -1) if diagonal.any() else np.zeros(w.shape[::2])
        each = lookups / w.size  # the rows that were not looked up here may be elsewhere
        mean = np.mean(outputs * diagonal.mean(1, keepdims=True)) + each
        if not (is_known := 0 < mean < np.inf):
            outputs, each = np.zeros_like(outputs), 1.0
        # Columns are drawn by the cost of losing them, and count for less where that is likelier.
        masses = (outputs * energies[0] + each * energies[1]).ravel() + np.finfo(float).tiny
        marks = (np.arange(COLUMNS) + 0.5) / COLUMNS * masses.sum()
        drawn = np.searchsorted(masses.cumsum(), marks)
        blocks, columns = np.unravel_index(drawn, outputs.shape)
        h = (diagonal[blocks].T * outputs[blocks, columns] + each) / (mean if is_known else 1)
        h = np.asarray(h * masses.sum() / masses[drawn] / COLUMNS, w.dtype)
        v, dtype = np.asarray(w)[blocks, :, columns].T, self._dtypes[matrix.kernel.name]
        errors = [
            _error(quantizer.format.for_dtype(dtype), int(quantizer.group_size or len(v)), v, h)
            if quantizer
            else 0
            for quantizer, _ in self._options[matrix.kernel.name]
        ]
        return np.array([mean if is_known else np.nan, *errors], float)

    def best(self, matrices: list[Matrix], costs: Arrays) -> dict[str, Quantized | None]:
        """A matrix that has had no gradient is taken to be as sensitive as the median one."""
        means = np.array([costs[x.name][0] for x in matrices])
        known = means[~np.isnan(means)]
        means = np.nan_to_num(means, nan=np.median(known) if known.size else 1)
        totals: dict[str, Any] = dict.fromkeys(self._options, 0)
        for matrix, mean in zip(matrices, means, strict=True):
            totals[matrix.kernel.name] += mean * np.nan_to_num(costs[matrix.name][1:], nan=1e30)
        sizes = [np.array([x.size for x in own]) for own in self._options.values()]
        picks = cheapest(list(totals.values()), sizes, self._room)
        return {
            name: self._options[name][i].quantizer for name, i in zip(totals, picks, strict=True)
        }


def _options(quantizers: list[Quantized], leaf: LeafLayout, dtype: np.dtype) -> list[Option]:
    inputs, options = leaf.size_of(leaf.inputs), []
    for quantizer in quantizers if jnp.issubdtype(dtype, jnp.floating) else ():
        if inputs % (size := int(quantizer.group_size or inputs)) == 0:
            groups = math.prod(leaf.shape) // size
            options.append(
                Option(quantizer, groups * bytes_in(quantizer.format.for_dtype(dtype), size))
            )
    return options


@jax.jit
def _diagonal_and_energies(w: jax.Array, moments: Moments) -> tuple[jax.Array, jax.Array]:
    """By block. A column's energies are its sums of squares, weighted by `A` and plain."""
    diagonal = divide(jnp.diagonal(moments.gram, axis1=2, axis2=3).sum(1), moments.weight[:, None])
    return diagonal, jnp.stack([jnp.sum(diagonal[..., None] * w * w, 1), jnp.sum(w * w, 1)])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _error(format: Format, size: int, v: jax.Array, h: jax.Array) -> jax.Array:
    groups = Groups(v.shape, (0,), size)
    return jnp.sum(h * (v - groups.nearest(format, v, groups.fit(format, v, h))) ** 2)
