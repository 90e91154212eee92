"""What the other weights' optimiser does, where the tables would have to do it too."""

from collections.abc import Iterator
from types import CodeType
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import optax

from adaprox.core.precision import PyTree, inner
from adaprox.core.trained_leaves import nodes_of

_HOLDING_BACK = {
    optax.MultiStepsState: "optax.MultiSteps",
    optax.ApplyEvery: "optax.apply_every",
    optax.ConditionallyMaskState: "optax.conditionally_mask",
}
_LINE_SEARCHES = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
_CLIPPERS = optax.clip_by_global_norm, optax.clip, optax.adaptive_grad_clip


def check_dense(state: optax.OptState, accumulates: bool, skips_nonfinite: bool) -> None:
    for kind, name in _HOLDING_BACK.items():
        if nodes_of(state, kind):
            raise ValueError(
                f"dense holds {name}, but the tables would step at every call. Take it out, and "
                "give lazy_training accumulate=, which holds back all the gradients"
            )
    if nodes_of(state, optax.ZeroNansState) and not skips_nonfinite:
        raise ValueError(
            "dense holds optax.zero_nans, but a NaN would still reach the tables. Give "
            "lazy_training skip_nonfinite=True, which guards all the weights"
        )
    if accumulates and nodes_of(state, _LINE_SEARCHES):
        raise ValueError("dense has a line search, which needs a whole batch; drop accumulate")


def refuse_clipping(
    dense: optax.GradientTransformationExtraArgs, state: optax.OptState, params: PyTree
) -> None:
    """Clipping has no state, so it is known by its code's part in a traced update."""

    def update(state: optax.OptState, x: PyTree) -> Any:
        return dense.update(x, state, x, value=inner(x, x), grad=x, value_fn=lambda x: inner(x, x))

    called = set(_callers(jax.make_jaxpr(update)(state, params).jaxpr))
    for clipper in _CLIPPERS:
        if clipper(1.0).update.__code__ in called:
            raise ValueError(
                f"dense holds optax.{clipper.__name__}, but the tables' gradients would not be "
                "clipped. Give lazy_training clip_norm=, which clips all the gradients"
            )


def _callers(jaxpr: jax.extend.core.Jaxpr) -> Iterator[CodeType]:
    for equation in jaxpr.eqns:
        if traceback := equation.source_info.traceback:
            yield from traceback.raw_frames()[0]
    for each in jax.extend.core.subjaxprs(jaxpr):
        yield from _callers(each)


def has_skipped(state: optax.OptState) -> jax.Array | None:
    """Whether `optax.apply_if_finite` dropped the last step. None if the optimiser has none."""
    guards = nodes_of(state, optax.ApplyIfFiniteState)
    return ~jnp.array([guard.last_finite for guard in guards]).all() if guards else None
