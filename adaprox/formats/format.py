"""The base class of number formats."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.formats.bits import bytes_of

Scales: TypeAlias = Any
"""An array with a column for each group, or a tuple of such arrays."""


class Format(ABC):
    """Codes of a few bits, and the scales that a group of them shares. Subclass it for your own.

    The methods get matrices in which each column is one group: weights `v`, their metric `h` and
    codes have a row for each of its weights, and scales mostly have a single row. `round` and
    `decode` must work entry by entry, since GPTQ gives them one row at a time.

    Attributes:
        name: for messages and packed files.
        group_size: the weights in a group. With None, `quantized` chooses.
        has_zero: whether 0 is a level under any scales, as a budget or an ℓ1 penalty needs.
        keeps_scales: whether an optimiser keeps the scales in its state. Without that, `recover`
            must always succeed.
        is_uniform: whether a weight is `scale·(code − zero point)`, as ONNX needs.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> class Sign(adaprox.extend.Format):
        ...     name = "sign"
        ...     def fit(self, v, h):
        ...         return (h * abs(v)).sum(0, keepdims=True) / h.sum(0, keepdims=True)
        ...     def round(self, v, scales):
        ...         return jnp.where(v < 0, -1, 1).astype(jnp.int8)
        ...     def decode(self, codes, scales):
        ...         return scales * codes.astype(scales.dtype)
        >>> signs = adaprox.quantized(format=Sign())
        >>> print(adaprox.prox(jnp.array([1.0, -3.0]), 1.0, constraint=signs))
        [ 2. -2.]
    """

    name: str
    group_size: int | None = None
    has_zero = False
    keeps_scales = True
    is_uniform = False

    @abstractmethod
    def fit(self, v: jax.Array, h: jax.Array) -> Scales:
        """Scales for a small `Σ h·(v − x)²`, just as they are stored. No group's `h` is all 0."""

    @abstractmethod
    def round(self, v: jax.Array, scales: Scales) -> jax.Array:
        """The codes of the nearest levels, as integers. The scales come from `expand`."""

    @abstractmethod
    def decode(self, codes: jax.Array, scales: Scales) -> jax.Array:
        """The weights that the codes stand for. The scales come from `expand`."""

    def expand(self, scales: Scales) -> Scales:
        """The stored scales as arrays that broadcast against the weights. Optional."""
        return scales

    def refit(self, v: jax.Array, h: jax.Array, scales: Scales) -> Scales:
        """As `fit`, for less work, from the last step's scales. Those start as zeros. Optional."""
        return self.fit(v, h)

    def rescaled(self, scales: Scales, factors: jax.Array) -> Scales:
        """Scales whose levels are nearly `factors` times these, with one for each group. Optional.

        With it, `compress` refits the scales in the full metric.
        """
        return scales

    def recover(self, x: np.ndarray) -> Scales:
        """Scales that give exactly these weights, if they can be found. Optional."""
        return self.fit(jnp.asarray(x), jnp.ones_like(x))

    def to_bytes(self, codes: jax.Array, scales: Scales) -> jax.Array:
        """A column of bytes for each group. By default they are its scales, then its codes."""
        return jnp.concatenate([bytes_of(x) for x in (*jax.tree.leaves(scales), codes)])

    def scale_and_zero_point(self, scales: Scales) -> tuple[Any, Any]:
        """Those of each group, if it `is_uniform`. By default the zero point is 0."""
        return scales, np.zeros(())

    def for_dtype(self, dtype: np.dtype) -> "Format":
        """The format for weights that are stored in `dtype`, if that matters to it. Optional."""
        return self

    def nearest(self, v: jax.Array, scales: Scales) -> jax.Array:
        """`v` at its nearest levels."""
        return self.decode(self.round(v, scales), scales).astype(v.dtype)

    def __repr__(self) -> str:
        return self.name
