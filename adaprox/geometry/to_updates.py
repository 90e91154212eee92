"""The last piece: updates that land on the solution after `optax.apply_updates` has rounded."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adaprox.core.handoff import Proposal
from adaprox.core.precision import PyTree, cast_like, widen
from adaprox.core.trained_leaves import merge, on_trained_leaves
from adaprox.geometry.apply_terms import fitted
from adaprox.geometry.centers import center_of, is_centered, offsets
from adaprox.geometry.combined_terms import Geometry
from adaprox.geometry.exact_solve import solve_exactly
from adaprox.geometry.terms import Constraint


def to_updates() -> optax.GradientTransformationExtraArgs:
    """End a chain: solve the step, and give updates as wide as the gradients and the weights.

    After `optax.apply_updates`, zeros are exact and the weights are feasible. Anything that
    rescales the updates later undoes both, so clipping goes at the start of the chain.

    A wrapper that rounds the weights again, as `with_master_weights` does, needs the step's sets.
    It passes `update` the keyword argument `on_constraint`, a function of a set and its weights.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = optax.chain(
        ...     adaprox.accumulate_squared_gradients(),
        ...     adaprox.precondition(0.5),
        ...     adaprox.proximal_step(adaprox.l1(1.0)),
        ...     adaprox.project(adaprox.box(-1, 1)),
        ...     adaprox.to_updates(),
        ... )
        >>> x = jnp.array([1.0, 1.0])
        >>> updates, _ = opt.update(jnp.array([-4.0, 0.5]), opt.init(x), x)
        >>> print(optax.apply_updates(x, updates))
        [1. 0.]
    """

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        on_constraint: Callable[[Constraint, PyTree], None] | None = None,
        **extra: Any,
    ) -> tuple[Any, Any]:
        proposal: Proposal[Geometry] = Proposal.received(updates, "to_updates")
        if not proposal.geometry.terms:
            return cast_like(proposal.step, proposal.gradients), state
        sets = proposal.geometry.constraints
        if on_constraint:
            for each in sets:
                on_constraint(each, params)
        target = solve_exactly(proposal.point, proposal.metric, proposal.geometry)
        return updates_to(target, params, proposal.gradients, sets), state

    return on_trained_leaves(optax.init_empty_state, update)


def updates_to(
    target: PyTree, params: PyTree, gradients: PyTree, sets: Sequence[Constraint] = ()
) -> PyTree:
    """Updates that take `params` to the feasible `target` and round towards the sets' inside."""
    lower = upper = jax.tree.map(lambda _: None, target)
    for each in sets:
        if corners := _corners(each, target):
            lower, upper = merge(corners[0], lower), merge(corners[1], upper)
        if each.is_grid:  # the distance between two levels has more digits than either
            gradients = merge(widen(each.select(gradients, params)), gradients)
    return jax.tree.map(_land, target, params, gradients, lower, upper)


def _corners(constraint: Constraint, target: PyTree) -> tuple[PyTree, PyTree] | None:
    corners = fitted(constraint, target).safe_range(offsets(constraint, target))
    if corners is None or not is_centered(constraint):
        return corners
    center = center_of(constraint, target)
    return optax.tree.add(center, corners[0]), optax.tree.add(center, corners[1])


@jax.jit
def _land(
    target: jax.Array,
    weight: jax.Array,
    gradient: jax.Array,
    lower: jax.Array | None,
    upper: jax.Array | None,
) -> jax.Array:
    weight_dtype, update_dtype = jnp.result_type(weight), jnp.result_type(gradient)
    start = jnp.asarray(weight, target.dtype)
    if lower is None or upper is None or jnp.iscomplexobj(target):
        return (target - start).astype(update_dtype)

    if weight_dtype != target.dtype:
        target = _round(target, weight_dtype)
        target = _nudge(target, weight_dtype, down=target > upper, up=target < lower)
    update = _round(target - start, update_dtype)
    applied = _round(start + update, weight_dtype)
    return _nudge(update, update_dtype, down=applied > upper, up=applied < lower).astype(
        update_dtype
    )


def _nudge(x: jax.Array, dtype: np.dtype, *, down: jax.Array, up: jax.Array) -> jax.Array:
    """`x`, moved by a last place or two of `dtype` where asked."""
    spacing = abs(x) * float(jnp.finfo(dtype).eps)
    return _round(jnp.where(down, x - spacing, jnp.where(up, x + spacing, x)), dtype)


def _round(x: jax.Array, dtype: np.dtype) -> jax.Array:
    """`x` at the precision of `dtype`. XLA may drop a pair of casts, but not this."""
    wide, narrow = jnp.finfo(x.dtype), jnp.finfo(dtype)
    return jax.lax.reduce_precision(x, wide.nexp, narrow.nmant) if narrow.nmant < wide.nmant else x
