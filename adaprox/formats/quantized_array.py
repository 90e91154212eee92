"""A leaf as its codes and scales."""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from adaprox.core.precision import PyTree
from adaprox.core.sharding import REPLICATED, spec_of, with_out_sharding
from adaprox.formats.format import Format, Scales
from adaprox.formats.groups import Groups


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class QuantizedArray:
    """Weights in a format, as `encode` and `compress(..., encode=True)` give them. It is a pytree.

    Attributes:
        codes: an integer for each weight, in the weights' shape.
        scales: an array or a tuple of arrays, as the format stores them. Each is shaped like the
            weights, but has one entry for each group, or each part of one, along the inputs.
        format: it has the `name`.
        groups: the axes of the `inputs`, and the `size` of a group along them.
        dtype: that of the weights.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> leaf = adaprox.encode(jnp.ones((64, 3)), adaprox.quantized(format="q4_0"))
        >>> leaf.format, leaf.codes.shape, leaf.scales.shape, leaf.blocks().shape
        (q4_0, (64, 3), (2, 3), (3, 36))
    """

    codes: jax.Array
    scales: Scales
    format: Format = field(metadata={"static": True})
    groups: Groups = field(metadata={"static": True})
    dtype: np.dtype = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the weights."""
        return self.groups.shape

    def blocks(self) -> np.ndarray:
        """A row of bytes for each output. For ggml's types it is a tensor of a GGUF file."""
        return np.asarray(_blocks(self))


def is_quantized(x: Any) -> bool:
    return isinstance(x, QuantizedArray)


def decode(encoded: PyTree, dtype: DTypeLike | None = None) -> PyTree:
    """The tree with floats in the place of each `QuantizedArray`. It runs under `jit`.

    Args:
        encoded: from `encode`, `compress` or `unpack`.
        dtype: by default each leaf's own. A runtime's levels are exact in float32, and half
            precision rounds most formats'.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> encoded = adaprox.encode(jnp.array([3.0, -1.0]), adaprox.quantized(format="int4"))
        >>> print(adaprox.decode(encoded))
        [ 3. -1.]
    """

    def leaf(x: Any) -> Any:
        return _decoded(x, jnp.dtype(dtype or x.dtype)) if is_quantized(x) else x

    return jax.tree.map(leaf, encoded, is_leaf=is_quantized)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def with_scales(
    x: jax.Array, scales: Scales, format: Format, groups: Groups, dtype: np.dtype
) -> QuantizedArray:
    """The codes of weights that lie on the levels of these scales."""
    find = functools.partial(groups.map, lambda x, own: format.round(x, format.expand(own)))
    codes = with_out_sharding(spec_of(x), find, x, scales)
    return QuantizedArray(codes, scales, format, groups, dtype)


@functools.cache
def bytes_in(format: Format, size: int) -> int:
    """Those of a group of this many weights."""

    def laid_out(v: jax.Array) -> jax.Array:
        scales = format.fit(v, v)
        return format.to_bytes(format.round(v, format.expand(scales)), scales)

    return jax.eval_shape(laid_out, jax.ShapeDtypeStruct((size, 1), np.float32)).size


def in_range_of(dtype: np.dtype, x: jax.Array) -> jax.Array:
    """The last level of a group can lie past the largest float16."""
    largest = float(jnp.finfo(dtype).max)
    return jnp.clip(x, -largest, largest) if dtype == np.float16 else x


@functools.partial(jax.jit, static_argnums=1)
def _decoded(x: QuantizedArray, dtype: np.dtype) -> jax.Array:
    def of_groups(codes: jax.Array, scales: Scales) -> jax.Array:
        return in_range_of(dtype, x.format.decode(codes, x.format.expand(scales))).astype(dtype)

    floats = functools.partial(x.groups.map, of_groups)
    return with_out_sharding(spec_of(x.codes), floats, x.codes, x.scales)


@jax.jit
def _blocks(x: QuantizedArray) -> jax.Array:
    def lay_out(*arrays: PyTree) -> jax.Array:
        rows = x.groups.by_output(
            jax.vmap(x.format.to_bytes)(*jax.tree.map(x.groups.split, arrays))
        )
        return rows.reshape(len(rows), -1)

    return with_out_sharding(REPLICATED, lay_out, x.codes, x.scales)
