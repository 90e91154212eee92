"""Checks on arguments. Traced values and schedules have no value yet, and pass."""

from collections.abc import Iterator
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from adaprox.core.precision import PyTree, real_dtype


def known_numbers(name: str, value: PyTree) -> Iterator[np.ndarray]:
    """The leaves of `value` that can be looked at now."""
    if value is None:
        raise TypeError(f"{name} must be a real number, got None")
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, jax.core.Tracer) or callable(leaf):
            continue
        array = np.asarray(leaf)
        if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
            raise TypeError(f"{name} must be a real number, got {leaf!r}")
        yield array.astype(np.float64)


def require_non_negative(**values: PyTree) -> None:
    for name, value in values.items():
        if not all(np.all(np.isfinite(x) & (x >= 0)) for x in known_numbers(name, value)):
            raise ValueError(f"{name} must be finite and at least 0, got {value!r}")


def require_positive(**values: PyTree) -> None:
    for name, value in values.items():
        if not all(np.all(np.isfinite(x) & (x > 0)) for x in known_numbers(name, value)):
            raise ValueError(f"{name} must be finite and above 0, got {value!r}")


def is_single_number(value: PyTree) -> bool:
    return jax.tree_util.all_leaves([value]) and np.ndim(value) == 0


def require_single_number(**values: PyTree) -> None:
    for name, value in values.items():
        if not is_single_number(value):
            raise ValueError(f"{name} must be a single number, got {value!r}")


def require_size(**values: object) -> None:
    """Sizes fix the shapes of arrays, so they cannot be traced."""
    for name, value in values.items():
        if isinstance(value, jax.Array):
            raise TypeError(
                f"{name} must be a Python integer; under optax.inject_hyperparams, "
                "list it in static_args"
            )
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
            raise ValueError(f"{name} must be a whole number of at least 1, got {value!r}")


def require_optimizer(optimizer: object) -> None:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an Optax transformation, got {optimizer!r}")


def require_params(params: PyTree, gradients: PyTree) -> None:
    if params is None and gradients is not None:
        raise ValueError("adaprox needs `params`: call update(grads, state, params)")


def require_decay(**values: PyTree) -> None:
    require_single_number(**values)
    for name, value in values.items():
        if not all(np.all((x >= 0) & (x < 1)) for x in known_numbers(name, value)):
            raise ValueError(f"{name} must be at least 0 and below 1, got {value!r}")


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


def refuse_schedule(**values: PyTree) -> None:
    for name, value in values.items():
        if any(map(callable, jax.tree.leaves(value))):
            raise TypeError(f"{name} cannot follow a schedule: only a strength or a budget can")
