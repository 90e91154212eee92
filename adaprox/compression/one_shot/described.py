"""A set or a format as plain values, by which a journal tells one run from another."""

import functools
from typing import Any

import jax
import numpy as np

from adaprox.formats.format import Format
from adaprox.formats.names import FORMATS
from adaprox.geometry.terms import Constraint


def described(x: Any) -> Any:
    """A set goes by its settings, but for the leaves that it applies to."""
    if isinstance(x, Format):
        return x.name if x in FORMATS.values() else _program_of(x)
    if isinstance(x, Constraint):
        own = {key: value for key, value in vars(x).items() if key not in ("mask", "_layout")}
        return type(x).__qualname__, described(own)
    if isinstance(x, dict):
        return {key: described(value) for key, value in x.items()}
    if isinstance(x, list | tuple):
        return list(map(described, x))
    return x.tolist() if isinstance(x, jax.Array | np.ndarray) else x


@functools.cache
def _program_of(format: Format) -> str:
    """A user's format may have been edited, under the same name."""

    def rounded(v: jax.Array, h: jax.Array) -> jax.Array:
        return format.nearest(v, format.expand(format.rescaled(format.fit(v, h), h[:1])))

    group = jax.ShapeDtypeStruct((format.group_size or 2, 1), np.float32)
    return jax.jit(rounded).lower(group, group).as_text()
