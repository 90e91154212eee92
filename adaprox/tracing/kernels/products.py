"""Any product or convolution with a kernel, as a batch of matrix products.

That is (groups, rows, inputs) times (groups, inputs, outputs), to give (groups, rows, outputs).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from adaprox.tracing.walker import shape_of


class Product(NamedTuple):
    equation: JaxprEqn
    side: int  # the kernel's, among the operands

    @property
    def is_convolution(self) -> bool:
        return self.equation.primitive.name == "conv_general_dilated"

    @property
    def is_ragged(self) -> bool:
        """Whether each row chooses among the kernel's groups. The rows are then one group."""
        return self.equation.primitive.name == "ragged_dot_general"

    @property
    def is_understood(self) -> bool:
        if self.is_convolution:
            return self.side == 1 and self.equation.params["batch_group_count"] == 1
        if not self.is_ragged:
            return True
        ranks = [len(shape_of(atom)) for atom in self.equation.invars]
        numbers = self.equation.params["ragged_dot_dimension_numbers"]
        return self.side == 1 and ranks == [2, 3, 1] and list(numbers.rhs_group_dimensions) == [0]

    def rows(self, x: jax.Array) -> jax.Array:
        if not self.is_convolution:
            summed, batch = (axes[1 - self.side] for axes in self._dot_axes())
            return _merged(x, batch, _others(x, batch, summed), summed)
        params, kernel = self.equation.params, shape_of(self.equation.invars[1])
        patches = jax.lax.conv_general_dilated_patches(
            x,
            [kernel[axis] for axis in params["dimension_numbers"].rhs_spec[2:]],
            **{k: params[k] for k in ("window_strides", "padding", "lhs_dilation", "rhs_dilation")},
            dimension_numbers=params["dimension_numbers"],
            precision=jax.lax.Precision.HIGHEST,
        )
        return self.results(patches)

    def matrices(self, kernel: jax.Array) -> jax.Array:
        if not self.is_convolution:
            summed, batch = (axes[self.side] for axes in self._dot_axes())
            groups = (0,) if self.is_ragged else batch
            return _merged(kernel, groups, summed, _others(kernel, groups, summed))
        outputs, *inputs = self.equation.params["dimension_numbers"].rhs_spec
        return self._in_groups(_merged(kernel, inputs, [outputs]))

    def results(self, y: jax.Array) -> jax.Array:
        if self.is_convolution:
            batch, channels, *places = self.equation.params["dimension_numbers"].out_spec
            return self._in_groups(_merged(y, [batch, *places], [channels]))
        summed, batch = (axes[0] for axes in self._dot_axes())
        middle = len(shape_of(self.equation.invars[0])) - len(summed)
        left, right = range(len(batch), middle), range(middle, y.ndim)
        return _merged(y, range(len(batch)), *((left, right) if self.side else (right, left)))

    def _in_groups(self, x: jax.Array) -> jax.Array:
        return x.reshape(len(x), self.equation.params["feature_group_count"], -1).swapaxes(0, 1)

    def _dot_axes(self) -> Any:
        params = self.equation.params
        if self.is_ragged:
            return params["ragged_dot_dimension_numbers"].dot_dimension_numbers
        return params["dimension_numbers"]


def _others(x: jax.Array, *taken: Sequence[int]) -> list[int]:
    return [axis for axis in range(x.ndim) if not any(axis in each for each in taken)]


def _merged(x: jax.Array, *runs: Sequence[int]) -> jax.Array:
    lengths = [math.prod(x.shape[axis] for axis in run) for run in runs]
    return jnp.transpose(x, [axis for run in runs for axis in run]).reshape(lengths)
