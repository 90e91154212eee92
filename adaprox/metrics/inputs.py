"""Checks on the numbers and weights given to the algorithms that need more than gradients."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from adaprox.precision import PyTree, real_dtype
from adaprox.validation import require_single_number


def round_number(name: str, given: ArrayLike | None, like: PyTree) -> jax.Array:
    """A number that each round must bring as a keyword argument, in the dtype of the step."""
    if given is None:
        raise ValueError(
            f"this optimiser needs `{name}`: call update(grads, state, params, {name}=...)"
        )
    require_constant(**{name: given})
    return jnp.asarray(given, real_dtype(like))


def require_constant(**values: object) -> None:
    for name, value in values.items():
        require_single_number(**{name: value})
        if callable(value):
            raise TypeError(f"{name} must be a number, and cannot follow a schedule")


def refuse_complex(params: PyTree, who: str) -> None:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError(f"{who} does not support complex weights")
