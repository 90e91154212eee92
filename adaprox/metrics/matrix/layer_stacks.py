"""A tree as a few stacks of layers, so that a program grows with the shapes and not the leaves.

In a stack the first axis counts layers, the last is their outputs, and the others are their inputs.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from adaprox.core.layout import Axes, Layout, LeafLayout
from adaprox.core.precision import PyTree
from adaprox.core.sharding import spec_of, with_out_sharding


class Folding(NamedTuple):
    """How one leaf becomes layers of a stack."""

    shape: tuple[int, ...]
    merged: tuple[Axes, ...]  # for each axis of the stack, the leaf's axes that make it

    @classmethod
    def along(cls, shape: tuple[int, ...], outputs: int) -> "Folding":
        """One layer, whose other axes are all its inputs."""
        axes = list(range(len(shape)))
        if len(shape) > 1:
            if not -len(shape) <= outputs < len(shape):
                raise ValueError(f"a leaf of shape {shape} has no axis={outputs}")
            axes.append(axes.pop(outputs))
        return cls(shape, ((), *((axis,) for axis in axes)))

    @classmethod
    def of(cls, leaf: LeafLayout) -> "Folding":
        shape, axes = leaf.shape, tuple(range(len(leaf.shape)))
        is_matrix = leaf.inputs and leaf.outputs
        return cls(shape, (leaf.stack, leaf.inputs, leaf.outputs) if is_matrix else ((), axes))

    @property
    def folded_shape(self) -> tuple[int, ...]:
        return tuple(math.prod(self.shape[axis] for axis in axes) for axes in self.merged)

    @property
    def order(self) -> Axes:
        return sum(self.merged, ())

    def fold(self, leaf: jax.Array) -> jax.Array:
        return jnp.transpose(leaf, self.order).reshape(self.folded_shape)

    def unfold(self, stack: jax.Array, first: int) -> jax.Array:
        layers = stack[first : first + self.folded_shape[0]]
        unmerged = layers.reshape([self.shape[axis] for axis in self.order])
        return unmerged.transpose(np.argsort(self.order).tolist())

    def folded_spec(self, leaf: jax.Array) -> PartitionSpec:
        return PartitionSpec(
            None, *(spec_of(leaf)[axes[0]] if axes else None for axes in self.merged[1:])
        )


class LayerStacks:
    """Which stack each leaf of `like` goes into."""

    def __init__(self, like: PyTree, axes: Layout | int | None) -> None:
        """`axes` is a layout, or the axis of each leaf's outputs, by default the last."""
        self.leaves, self.structure = jax.tree.flatten(like)
        if isinstance(axes, Layout):
            self.foldings = list(map(Folding.of, jax.tree.leaves(axes.like(like))))
        else:
            outputs = -1 if axes is None else axes
            self.foldings = [Folding.along(x.shape, outputs) for x in self.leaves]
        members: dict[Any, list[int]] = defaultdict(list)
        for i, (x, folding) in enumerate(zip(self.leaves, self.foldings, strict=True)):
            layer = folding.folded_shape[1:]
            # A vector stays alone: XLA would compile a kernel for each place in its stack.
            members[(layer, x.dtype) if len(layer) > 1 else i].append(i)
        self.members = list(members.values())

    def stacked(self, tree: PyTree) -> list[jax.Array]:
        leaves = jax.tree.leaves(tree)

        def stack(members: list[int]) -> jax.Array:
            def joined(own: list[jax.Array]) -> jax.Array:
                return jnp.concatenate(
                    [self.foldings[i].fold(x) for i, x in zip(members, own, strict=True)]
                )

            spec = self.foldings[members[0]].folded_spec(leaves[members[0]])
            return with_out_sharding(spec, joined, [leaves[i] for i in members])

        return list(map(stack, self.members))

    def unstacked(self, stacks: Sequence[jax.Array]) -> PyTree:
        leaves = list(self.leaves)
        for stack, members in zip(stacks, self.members, strict=True):
            first = 0
            for i in members:
                unfold = functools.partial(self.foldings[i].unfold, first=first)
                leaves[i] = with_out_sharding(spec_of(self.leaves[i]), unfold, stack)
                first += self.foldings[i].folded_shape[0]
        return jax.tree.unflatten(self.structure, leaves)

    def leaf_axes(self, stack_axes: Sequence[Axes]) -> PyTree:
        """For each leaf, the set of its own axes that make these axes of its stack."""
        found = {
            i: {axis for each in axes for axis in self.foldings[i].merged[each]}
            for axes, members in zip(stack_axes, self.members, strict=True)
            for i in members
        }
        return jax.tree.unflatten(self.structure, map(found.get, sorted(found)))
