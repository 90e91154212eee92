"""Any Optax optimiser as a rule: the step aims at where that would go."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adaprox.core.handoff import Measured, StepRates
from adaprox.core.precision import PyTree, cast_like, real_dtype, value_at, widen
from adaprox.core.trained_leaves import merge, nodes_of, numbers_of, restricted, trained
from adaprox.core.validation import require_non_negative, require_optimizer, require_single_number
from adaprox.rules.rule import proposal_for

MISPLACED = {
    optax.MultiStepsState: "put optax.MultiSteps round proximal, and not inside it, where a "
    "penalty, a ramp and a latent copy would advance on each of its micro-steps",
    optax.contrib.ScheduleFreeState: "a schedule-free optimiser is evaluated at other weights than "
    "its iterates, and those are not in the set; use one with a schedule",
    optax.ScaleByLBFGSState: "a proximal step after L-BFGS is not in its metric, and does not lead "
    "to the optimum; use optax.sgd with a line search, or adaprox.full_matrix_adagrad",
}
LINE_SEARCHES = optax.ScaleByZoomLinesearchState | optax.ScaleByBacktrackingLinesearchState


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
        for kind, cause in MISPLACED.items():
            if nodes_of(inner, kind):
                raise TypeError(cause)
        return ProposeWithState(jnp.zeros((), jnp.int32), inner)

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> tuple[Any, Any]:
        if not isinstance(updates, Measured) and not jax.tree.leaves(trained(updates, params)[1]):
            return updates, state  # no leaf has a gradient, so nothing was measured
        measured, numbers = Measured.received(updates, "propose_with"), widen(numbers_of(params))
        weights = restricted(numbers, measured.direction)
        gradients = merge(measured.direction, optax.tree.zeros_like(numbers))
        steps, inner = wrapped.update(gradients, state.optimizer_state, numbers, **extra)
        inner = jax.tree.map(_without_value, inner, is_leaf=lambda x: isinstance(x, LINE_SEARCHES))
        step = cast_like(restricted(steps, weights), weights)
        rate = value_at(learning_rate, state.steps, real_dtype(weights))
        rates = StepRates(state.steps, rate, rate)
        proposal = proposal_for(measured, optax.tree.add(weights, step), step, rates)
        return proposal, ProposeWithState(jnp.asarray(optax.safe_increment(state.steps)), inner)

    return optax.GradientTransformationExtraArgs(init, update)


def _without_value(node: Any) -> Any:
    """A search's loss is of the point before the proximal step, so it must not be used again."""
    is_search = isinstance(node, LINE_SEARCHES)
    return node._replace(value=jnp.full_like(node.value, jnp.inf)) if is_search else node
