"""Any product or convolution with a kernel, as a batch of matrix products.

That is (groups, rows, inputs) times (groups, inputs, outputs), to give (groups, rows, outputs).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from adaprox.core.layout import LeafLayout
from adaprox.tracing.primitives import sides_of
from adaprox.tracing.walker import shape_of


class KernelProduct(NamedTuple):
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
            return len(self.equation.invars) == 2  # any others are scales
        ranks = [len(shape_of(atom)) for atom in self.equation.invars]
        groups = list(sides_of(self.equation)[1].groups)
        return self.side == 1 and ranks == [2, 3, 1] and groups == [0]

    def is_plain_for(self, leaf: LeafLayout) -> bool:
        """Whether it has just one matrix, which is this whole kernel's in its own order."""
        if self.equation.primitive.name != "dot_general" or leaf.stack:
            return False
        axes = sides_of(self.equation)[self.side]
        return (*axes.summed,) == leaf.ordered_inputs and (*axes.free,) == leaf.outputs

    @property
    def shape_of_results(self) -> tuple[int, ...]:
        like = jax.ShapeDtypeStruct(shape_of(self.equation.outvars[0]), "f4")
        return jax.eval_shape(self.results, like).shape

    def rows(self, x: jax.Array) -> jax.Array:
        if not self.is_convolution:
            axes = sides_of(self.equation)[1 - self.side]
            return merged(x, axes.batch, axes.free, axes.summed)
        params, kernel = self.equation.params, shape_of(self.equation.invars[1])
        patches = jax.lax.conv_general_dilated_patches(
            x,
            [kernel[axis] for axis in params["dimension_numbers"].rhs_spec[2:]],
            **{k: params[k] for k in ("window_strides", "padding", "lhs_dilation", "rhs_dilation")},
            # It lays out its own kernel rightly only if the taps' axes are in order.
            dimension_numbers=params["dimension_numbers"]._replace(rhs_spec=tuple(range(x.ndim))),
            precision=jax.lax.Precision.HIGHEST,
        )
        return self.results(patches)

    def matrices(self, kernel: jax.Array) -> jax.Array:
        if not self.is_convolution:
            axes = sides_of(self.equation)[self.side]
            return merged(kernel, [*axes.batch, *axes.groups], axes.summed, axes.free)
        outputs, *inputs = self.equation.params["dimension_numbers"].rhs_spec
        return self._in_groups(merged(kernel, inputs, [outputs]))

    def results(self, y: jax.Array) -> jax.Array:
        if self.is_convolution:
            batch, channels, *places = self.equation.params["dimension_numbers"].out_spec
            return self._in_groups(merged(y, [batch, *places], [channels]))
        _, batch, _, free = sides_of(self.equation)[0]
        middle = len(batch) + len(free)
        left, right = range(len(batch), middle), range(middle, y.ndim)
        return merged(y, range(len(batch)), *((left, right) if self.side else (right, left)))

    def _in_groups(self, x: jax.Array) -> jax.Array:
        return x.reshape(len(x), self.equation.params["feature_group_count"], -1).swapaxes(0, 1)


def merged(x: jax.Array, *runs: Sequence[int]) -> jax.Array:
    """With one axis for each run of its own."""
    lengths = [math.prod(x.shape[axis] for axis in run) for run in runs]
    return jnp.transpose(x, [axis for run in runs for axis in run]).reshape(lengths)
