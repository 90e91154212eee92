"""A float32 copy behind half-precision weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adaprox.core.masks import by_name
from adaprox.core.precision import PyTree, cast_like, widen
from adaprox.core.trained_leaves import completed, merge, numbers_of, restricted, trained
from adaprox.core.validation import require_optimizer, require_params
from adaprox.geometry.terms import Constraint
from adaprox.geometry.to_updates import updates_to
from adaprox.solvers.reductions import MAX, reduce_together

LAST_PLACES = 4  # by which a weight may be rounded, and then nudged into its set


class MasterWeightsState(NamedTuple):
    master: PyTree  # read only for the leaves in half precision
    optimizer_state: Any

    def rebased(self, weights_like: Callable[[PyTree], PyTree]) -> "MasterWeightsState":
        return self._replace(master=weights_like(self.master))


def with_master_weights(
    optimizer: optax.GradientTransformation,
) -> optax.GradientTransformationExtraArgs:
    """Run `optimizer` on a float32 copy of the bfloat16 and float16 weights.

    In half precision a step below half a last place is lost, every time. Here steps add up in the
    copy, and the weights follow it. They round towards the inside of the optimiser's set, so zeros
    and bounds hold. For bounds, any wrapper between this one and the set must pass keyword
    arguments on, as Optax's do. The copy follows a weight that is changed from outside.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = adaprox.with_master_weights(adaprox.ogd(1e-3, anytime=False))
        >>> state = opt.init(x := jnp.ones((), jnp.bfloat16))
        >>> for _ in range(4):
        ...     updates, state = opt.update(jnp.ones_like(x), state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x)
        0.996094
    """
    require_optimizer(optimizer)
    wrapped = optax.with_extra_args_support(optimizer)

    def init(params: PyTree) -> MasterWeightsState:
        master = jax.tree.map(jnp.copy, widen(numbers_of(params)))
        return MasterWeightsState(
            master, wrapped.init(merge(restricted(master, _halves(params)), params))
        )

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple[Any, Any]:
        require_params(params, updates)
        gradients, weights = trained(updates, params)
        halves = _halves(params)
        wide = merge(jax.tree.map(_following, halves, restricted(state.master, halves)), params)
        sets: list[tuple[Constraint, PyTree]] = []
        extra["stored_as"] = by_name(weights)
        # A Partial is a pytree, and so passes through an update that is itself under `jit`.
        extra["on_constraint"] = jax.tree_util.Partial(lambda *found: sets.append(found))
        steps, inner = wrapped.update(
            merge(widen(gradients), updates), state.optimizer_state, wide, **extra
        )
        steps = restricted(steps, weights)
        target = optax.apply_updates(restricted(wide, weights), steps)
        landed = _landed(target, weights, gradients, sets)
        steps = merge(restricted(landed, _halves(weights)), cast_like(steps, gradients))
        state = MasterWeightsState(merge(target, state.master), inner)
        return completed(steps, updates, params), state

    return optax.GradientTransformationExtraArgs(init, update)


def _following(weight: jax.Array, master: jax.Array) -> jax.Array:
    """`master`, with the edits that were made to `weight`.

    A weight that passes 0 is off by a rounding of its step, which can be many times its own. So a
    leaf counts as edited only if it is off by more than a rounding of its largest weight.
    """
    narrow, wide = jnp.finfo(weight.dtype), weight.astype(master.dtype)
    rounding = LAST_PLACES * float(narrow.eps) * jnp.maximum(abs(master), float(narrow.tiny))
    gap = abs(wide - master)
    widest_gap, widest_rounding = reduce_together([gap, rounding], [MAX, MAX], None)
    return jnp.where((widest_gap > widest_rounding) & (gap > rounding), wide, master)


def _halves(params: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x if _is_half(x) else None, params)


def _is_half(x: object) -> bool:
    dtype = getattr(x, "dtype", None)
    return dtype is not None and bool(jnp.issubdtype(dtype, jnp.floating)) and dtype.itemsize < 4


def _landed(
    target: PyTree, weights: PyTree, gradients: PyTree, sets: list[tuple[Constraint, PyTree]]
) -> PyTree:
    """Updates to the rounded `target`. Under `optax.masked`, a set has seen only some leaves."""
    updates = dict(jax.tree.leaves_with_path(updates_to(target, weights, gradients)))
    trees = [dict(jax.tree.leaves_with_path(tree)) for tree in (target, weights, gradients)]
    for seen in {id(seen): seen for _, seen in sets}.values():
        together = [constraint for constraint, own in sets if own is seen]
        aim, start, given = (_taken(tree, seen) for tree in trees)
        updates.update(jax.tree.leaves_with_path(updates_to(aim, start, given, together)))
    return _taken(updates, target)


def _taken(leaves: dict[Any, jax.Array], like: PyTree) -> PyTree:
    return jax.tree.map_with_path(lambda path, _: leaves[path], like)
