"""A metric that is diagonal once each leaf, as a matrix, is rotated from its two sides."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from adaprox.core.layout import Layout
from adaprox.core.metric import Diagonal
from adaprox.core.precision import PyTree
from adaprox.core.sharding import gathered, replicated, spec_of, with_out_sharding
from adaprox.core.trained_leaves import merge, restricted
from adaprox.metrics.matrix.layer_stacks import LayerStacks
from adaprox.metrics.matrix.spectral import EXACT


def as_matrices(stack: jax.Array) -> jax.Array:
    return stack.reshape(len(stack), -1, stack.shape[-1])


class FactorPair(NamedTuple):
    """Square matrices for a stack's inputs, and for its units. None stands for the identity."""

    inputs: jax.Array | None
    units: jax.Array | None

    def axes(self, ndim: int) -> tuple[int, ...]:
        """The axes of a stack that they mix, from the end."""
        inputs = () if self.inputs is None else range(-ndim, -1)
        return (*inputs, *(() if self.units is None else (-1,)))

    def around(self, stack: jax.Array) -> jax.Array:
        """`inputs · X · unitsᵀ` for each leaf `X`."""
        return self.around_whole(self.gathered(stack), spec_of(stack))

    def gathered(self, stack: jax.Array) -> jax.Array:
        """On a mesh, this is the one exchange that a rotation needs."""
        return gathered(stack) if jax.tree.leaves(self) else stack

    def around_whole(self, stack: jax.Array, spec: PartitionSpec) -> jax.Array:
        """`around` a `gathered` stack, with its result split by `spec`."""

        def product(stack: jax.Array, left: Any, right: Any) -> jax.Array:
            x = as_matrices(stack)
            x = x if left is None else replicated(jnp.matmul(left, x, precision=EXACT))
            x = x if right is None else jnp.matmul(x, right.mT, precision=EXACT)
            return x.reshape(stack.shape)

        return with_out_sharding(spec, product, stack, *self) if jax.tree.leaves(self) else stack


class KroneckerMetric(NamedTuple):
    """`H[X] = P(entries ⊙ PᵀXQ)Qᵀ`, stack by stack. The bases hold `Pᵀ` and `Qᵀ`."""

    bases: list[FactorPair]
    entries: list[jax.Array]
    whole: PyTree  # stands in for the leaves that a tree lacks
    axes: Layout | int | None

    def apply(self, tree: PyTree) -> PyTree:
        return self._through(tree, self._forth, Diagonal(self.entries).apply, self._back)

    def solve(self, tree: PyTree) -> PyTree:
        return self._through(tree, self._forth, Diagonal(self.entries).solve, self._back)

    def shift(self, amount: ArrayLike) -> "KroneckerMetric":
        return self._replace(entries=Diagonal(self.entries).shift(amount).entries)

    def raised_to(self, tree: PyTree, below: float) -> "KroneckerMetric":
        """An entry under this share of that coordinate of `tree` takes the coordinate's size."""
        sizes = map(abs, self._forth(self._stacks.stacked(merge(tree, self.whole))))
        pairs = zip(self.entries, sizes, strict=True)
        return self._replace(entries=[jnp.where(h < below * size, size, h) for h, size in pairs])

    def within(self, zeros: PyTree) -> "KroneckerMetric":
        return self._replace(whole=zeros)

    def analyse(self, tree: PyTree) -> PyTree:
        return self._through(tree, self._forth)

    def synthesise(self, coordinates: PyTree) -> PyTree:
        return self._through(coordinates, self._back)

    def diagonal(self, like: PyTree) -> PyTree:
        """The entries, leaf by leaf."""
        return restricted(self._stacks.unstacked(self.entries), like)

    def rotated_axes(self, like: PyTree) -> PyTree:
        """For each leaf, a set of axes."""
        axes = [pair.axes(x.ndim - 1) for pair, x in zip(self.bases, self.entries, strict=True)]
        return restricted(self._stacks.leaf_axes(axes), like)

    @property
    def _stacks(self) -> LayerStacks:
        return LayerStacks(self.whole, self.axes)

    def _forth(self, stacks: list[jax.Array]) -> list[jax.Array]:
        return list(map(FactorPair.around, self.bases, stacks))

    def _back(self, stacks: list[jax.Array]) -> list[jax.Array]:
        return list(map(FactorPair.around, jax.tree.map(jnp.matrix_transpose, self.bases), stacks))

    def _through(self, tree: PyTree, *stages: Callable[[Any], Any]) -> PyTree:
        stacks = self._stacks.stacked(merge(tree, self.whole))
        for stage in stages:
            stacks = stage(stacks)
        return restricted(self._stacks.unstacked(stacks), tree)
