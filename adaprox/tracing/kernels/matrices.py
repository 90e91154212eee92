"""A kernel as matrices of inputs by outputs, one for each layer of its stack."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.layout import Axes, LeafLayout

Coordinate: TypeAlias = Literal["matrix", "input", "output"]


@dataclass(frozen=True)
class Kernel:
    name: str
    leaf: LeafLayout
    first: int  # the number of its first matrix, among those of all the kernels

    @property
    def sides(self) -> tuple[int, int]:
        return self.leaf.size_of(self.leaf.inputs), self.leaf.size_of(self.leaf.outputs)

    def coordinates(self, which: Coordinate) -> jax.Array:
        """An array like the leaf, of floats too, that says where each weight belongs."""
        axes = {"matrix": self.leaf.stack, "input": self.leaf.ordered_inputs}
        shape, own = self.leaf.shape, axes.get(which, self.leaf.outputs)
        found = jnp.full(shape, self.first if which == "matrix" else 0, np.float32)
        for i, axis in enumerate(own):
            stride = math.prod(shape[later] for later in own[i + 1 :])
            found += stride * jax.lax.broadcasted_iota(np.float32, shape, axis)
        return found


@dataclass(frozen=True)
class Matrix:
    kernel: Kernel
    layer: int

    @property
    def name(self) -> str:
        return self.kernel.name + f"[{self.layer}]" * bool(self.kernel.leaf.stack)

    @property
    def number(self) -> int:
        return self.kernel.first + self.layer

    def taken_from(self, leaf: Any) -> jax.Array:
        """From the kernel's leaf, or from anything that broadcasts to it."""
        return _take(self.kernel.leaf, leaf, self.layer)

    def put_into(self, leaf: jax.Array, matrix: jax.Array) -> jax.Array:
        """It uses up `leaf`, so that a stack is not copied for each of its layers."""
        return _put(self.kernel.leaf, leaf, self.layer, matrix)


def matrices_of(kernels: dict[str, LeafLayout]) -> list[Matrix]:
    """In the order of their numbers."""
    matrices: list[Matrix] = []
    for name, leaf in kernels.items():
        kernel = Kernel(name, leaf, len(matrices))
        matrices += (Matrix(kernel, layer) for layer in range(leaf.size_of(leaf.stack)))
    return matrices


def _index(leaf: LeafLayout, layer: Any) -> tuple[list[Any], list[int], Axes]:
    """A layer's corner and shape in the leaf, and the order that makes it a matrix."""
    places = jnp.unravel_index(layer, [leaf.shape[axis] for axis in leaf.stack])
    at = dict(zip(leaf.stack, places, strict=True))
    corner = [at.get(axis, jnp.zeros_like(layer)) for axis in range(len(leaf.shape))]
    shape = [1 if axis in at else length for axis, length in enumerate(leaf.shape)]
    return corner, shape, (*leaf.stack, *leaf.ordered_inputs, *leaf.outputs)


@functools.partial(jax.jit, static_argnums=0)
def _take(leaf: LeafLayout, x: jax.Array, layer: jax.Array) -> jax.Array:
    corner, shape, order = _index(leaf, layer)
    own = jax.lax.dynamic_slice(jnp.broadcast_to(x, leaf.shape), corner, shape)
    return own.transpose(order).reshape(leaf.size_of(leaf.inputs), -1)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _put(leaf: LeafLayout, x: jax.Array, layer: jax.Array, matrix: jax.Array) -> jax.Array:
    corner, shape, order = _index(leaf, layer)
    own = matrix.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))
    return jax.lax.dynamic_update_slice(x, own.astype(x.dtype), corner)
