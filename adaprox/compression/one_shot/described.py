"""A set or a format as plain values, by which a journal tells one run from another."""

from typing import Any

import jax
import numpy as np

from adaprox.formats.format import Format
from adaprox.formats.names import FORMATS
from adaprox.geometry.terms import Constraint


def described(x: Any) -> Any:
    """A set by its settings. A function shows by its address, and so matches no earlier run's."""
    if isinstance(x, Constraint | Format):
        own = {key: value for key, value in vars(x).items() if key not in ("mask", "_layout")}
        is_built_in = x in FORMATS.values()
        return x.name if is_built_in else (type(x).__qualname__, x.name, described(own))
    if isinstance(x, dict):
        return {key: described(value) for key, value in x.items()}
    if isinstance(x, list | tuple):
        return list(map(described, x))
    return x.tolist() if isinstance(x, jax.Array | np.ndarray) else x
