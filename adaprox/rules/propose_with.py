"""Any Optax optimiser as a rule: the step aims at where that would go."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adaprox.core.handoff import Measured, StepRates
from adaprox.core.precision import PyTree, cast_like, real_dtype, value_at, widen
from adaprox.core.trained_leaves import merge, nodes_of, numbers_of, restricted, trained
from adaprox.core.validation import require_non_negative, require_optimizer, require_single_number
from adaprox.rules.rule import proposal_for

CAUTIONS = {
    optax.MultiStepsState: "a penalty, a ramp and a latent copy advance on each of MultiSteps' "
    "micro-steps; put MultiSteps round proximal, and not inside it",
    optax.contrib.ScheduleFreeState: "a schedule-free optimiser is evaluated at other weights than "
    "its iterates, and those are not in the set",
}


class ProposeWithState(NamedTuple):
    steps: jax.Array  # not `count`, so that `optax.tree.get` finds the optimiser's own
    optimizer_state: Any


def propose_with(
    optimizer: optax.GradientTransformation, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformationExtraArgs:
    """Aim at `x_t + u_t`, where `u_t` is `optimizer`'s update. It stands in for `precondition`.

    The optimiser gets weights and gradients of at least single precision, and zeros for a leaf
    that has no gradient. Such a leaf stays as it is.

    Args:
        optimizer: any Optax transformation whose updates are ready to be applied.
        learning_rate: the one that `optimizer` has, or its schedule. It weights the penalty, and
            does not scale the update.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = optax.chain(
        ...     adaprox.constant_metric(),
        ...     adaprox.propose_with(optax.sgd(0.5), 0.5),
        ...     adaprox.proximal_step(adaprox.l1(1.0)),
        ...     adaprox.to_updates(),
        ... )
        >>> x = jnp.zeros(2)
        >>> print(opt.update(jnp.array([0.5, -3.0]), opt.init(x), x)[0])
        [0. 1.]
    """
    require_optimizer(optimizer)
    require_non_negative(learning_rate=learning_rate)
    require_single_number(learning_rate=learning_rate)
    wrapped = optax.with_extra_args_support(optimizer)

    def init(params: PyTree) -> ProposeWithState:
        inner = wrapped.init(widen(numbers_of(params)))
        for kind, caution in CAUTIONS.items():
            if nodes_of(inner, kind):
                warnings.warn(caution, stacklevel=2)
        return ProposeWithState(jnp.zeros((), jnp.int32), inner)

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple[Any, Any]:
        if not isinstance(updates, Measured) and not jax.tree.leaves(trained(updates, params)[1]):
            return updates, state  # no leaf has a gradient, so nothing was measured
        measured, numbers = Measured.received(updates, "propose_with"), widen(numbers_of(params))
        weights = restricted(numbers, measured.direction)
        gradients = merge(measured.direction, optax.tree.zeros_like(numbers))
        steps, inner = wrapped.update(gradients, state.optimizer_state, numbers, **extra)
        step = cast_like(restricted(steps, weights), weights)
        rate = value_at(learning_rate, state.steps, real_dtype(weights))
        rates = StepRates(state.steps, rate, rate)
        proposal = proposal_for(measured, optax.tree.add(weights, step), step, rates)
        return proposal, ProposeWithState(jnp.asarray(optax.safe_increment(state.steps)), inner)

    return optax.GradientTransformationExtraArgs(init, update)
