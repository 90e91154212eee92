"""Bounds on each weight."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.masks import Mask
from adaprox.core.precision import PyTree
from adaprox.core.validation import (
    known_numbers,
    refuse_schedule,
)
from adaprox.geometry.terms import Constraint


class Box(Constraint):
    name = "box"
    separable = True
    numbers = ("lower", "upper")

    def __init__(self, lower: PyTree, upper: PyTree, mask: Mask) -> None:
        super().__init__(mask=mask)
        self.lower, self.upper = lower, upper

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        return jax.tree.map(jnp.clip, point, self.lower, self.upper)

    def safe_range(self, point: PyTree) -> tuple[PyTree, PyTree]:
        return self.lower, self.upper


def _require_ordered(lower: PyTree, upper: PyTree) -> None:
    def check(low: PyTree, high: PyTree) -> None:
        lows = list(known_numbers("lower of box", low))
        highs = list(known_numbers("upper of box", high))
        if not all(np.all(a <= b) for a in lows for b in highs):
            raise ValueError(f"box needs lower <= upper, got lower={low!r} and upper={high!r}")

    # Either tree may be a prefix of the other.
    structures: list[Any] = [jax.tree.structure(lower), jax.tree.structure(upper)]
    if structures[0].num_nodes <= structures[1].num_nodes:
        jax.tree.map(check, lower, upper)
    else:
        jax.tree.map(lambda high, low: check(low, high), upper, lower)


def box(lower: PyTree, upper: PyTree, *, mask: Mask = None) -> Constraint:
    """The set `lower ≤ x ≤ upper`. Its projection is a clip, whatever the diagonal metric.

    Args:
        lower: a number, an array or a pytree of them. It may be `-inf`.
        upper: the same. It may be `inf`.
        mask: which leaves to constrain, as in `l1`.

    Examples:
        >>> import adaprox, jax.numpy as jnp
        >>> print(adaprox.prox(jnp.array([-2.0, 7.0]), 1.0, constraint=adaprox.box(0, jnp.inf)))
        [0. 7.]
    """
    if lower is None or upper is None:
        raise TypeError("box needs numbers for lower and upper; use -inf or inf for an open side")
    refuse_schedule(**{"lower of box": lower, "upper of box": upper})
    _require_ordered(lower, upper)
    return Box(lower, upper, mask)
