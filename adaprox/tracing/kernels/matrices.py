"""A kernel as matrices of inputs by outputs, one for each layer of its stack."""

import math
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.layout import LeafLayout

Coordinate: TypeAlias = Literal["matrix", "input", "output"]


@dataclass(frozen=True)
class Kernel:
    name: str
    leaf: LeafLayout
    first: int  # the number of its first matrix, among those of all the kernels

    @property
    def sides(self) -> tuple[int, int]:
        return self.leaf.size_of(self.leaf.inputs), self.leaf.size_of(self.leaf.outputs)

    @property
    def matrices(self) -> list["Matrix"]:
        return [Matrix(self, layer) for layer in range(self.leaf.size_of(self.leaf.stack))]

    def coordinates(self, which: Coordinate) -> jax.Array:
        """An array like the leaf, of floats too, that says where each weight belongs."""
        axes = {"matrix": self.leaf.stack, "input": self.leaf.ordered_inputs}
        shape, own = self.leaf.shape, axes.get(which, self.leaf.outputs)
        # A number would be written into the program, which other kernels could then not share.
        found = jnp.broadcast_to(np.full(1, self.first * (which == "matrix"), np.float32), shape)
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

    def taken_from(self, leaf: Any) -> np.ndarray:
        """From the kernel's leaf, or from anything that broadcasts to it."""
        whole = np.broadcast_to(leaf, self.kernel.leaf.shape)
        return self._view_of(whole).reshape(self.kernel.sides)

    def put_into(self, leaf: np.ndarray, matrix: Any) -> None:
        """In place. The leaf may be shorter along the inputs, as one of scales is."""
        view = self._view_of(leaf)
        view[...] = np.asarray(matrix).reshape(view.shape)

    def _view_of(self, leaf: np.ndarray) -> np.ndarray:
        axes = self.kernel.leaf
        ordered = leaf.transpose(*axes.stack, *axes.ordered_inputs, *axes.outputs)
        layer: Any = np.unravel_index(self.layer, ordered.shape[: len(axes.stack)])
        return ordered[layer]


def matrices_of(kernels: dict[str, LeafLayout]) -> list[Matrix]:
    """In the order of their numbers."""
    matrices: list[Matrix] = []
    for name, leaf in kernels.items():
        matrices += Kernel(name, leaf, len(matrices)).matrices
    return matrices
