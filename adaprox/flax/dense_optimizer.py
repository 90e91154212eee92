"""What the state of the other weights' optimiser tells of how it steps."""

import warnings

import jax
import jax.numpy as jnp
import optax

from adaprox.core.trained_leaves import nodes_of

_HOLDING_BACK = {
    optax.MultiStepsState: "optax.MultiSteps",
    optax.ApplyEvery: "optax.apply_every",
    optax.ConditionallyMaskState: "optax.conditionally_mask",
}
_LINE_SEARCHES = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState


def check_dense(state: optax.OptState, accumulates: bool) -> None:
    for kind, name in _HOLDING_BACK.items():
        if nodes_of(state, kind):
            warnings.warn(
                f"dense holds {name}, but the tables step at every call. To accumulate all the "
                "gradients, give lazy_training accumulate=",
                stacklevel=3,
            )
    if accumulates and nodes_of(state, _LINE_SEARCHES):
        raise ValueError("dense has a line search, which needs a whole batch; drop accumulate")


def has_skipped(state: optax.OptState) -> jax.Array | None:
    """Whether `optax.apply_if_finite` dropped the last step. None if the optimiser has none."""
    guards = nodes_of(state, optax.ApplyIfFiniteState)
    return ~jnp.array([guard.last_finite for guard in guards]).all() if guards else None
