"""The implicit rule: step on the loss itself, not on its tangent."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from adaprox.core.handoff import Measured
from adaprox.core.precision import PyTree, cast_like, inner, largest_square, scale
from adaprox.core.trained_leaves import on_trained_leaves
from adaprox.core.validation import round_number
from adaprox.rules.mirror_descent import MirrorDescent
from adaprox.solvers.implicit_step_size import LossName, named_loss


def loss_value(value: ArrayLike | None, like: PyTree) -> jax.Array:
    """The round's loss. A hinge that comes unclipped, as `1 − margin`, is clipped here."""
    return jnp.maximum(round_number("value", value, like), 0)


def implicit_step(
    learning_rate: optax.ScalarOrSchedule, *, loss: LossName = "hinge"
) -> optax.GradientTransformationExtraArgs:
    """End a chain with `x_{t+1} = argmin η_t ℓ_t(x) + ½‖x − x_t‖²_H`, in any metric.

    It follows a metric piece, in place of `precondition` and all that comes after. It is exact
    for one example of a linear model, and never steps past that example's minimum. There is no
    exact joint step with a penalty or a constraint, so it takes none.

    Call `update(grads, state, params, value=loss)`.

    Args:
        learning_rate: `η`, or a schedule.
        loss: which loss `value` and the gradients come from: `"hinge"` (binary, multiclass or
            ranking), `"logistic"` for `log(1 + e^−margin)`, or `"squared"` for
            `½(prediction − y)²`.

    Examples:
        >>> import adaprox, jax.numpy as jnp, optax
        >>> opt = optax.chain(adaprox.accumulate_time(), adaprox.implicit_step(3.0, loss="squared"))
        >>> x = jnp.zeros(1)  # the loss is ½(x − 2)²
        >>> print(opt.update(x - 2, opt.init(x), x, value=2.0)[0])
        [1.5]
    """
    explicit, fraction = MirrorDescent(learning_rate).piece(), named_loss(loss).fraction

    def update(
        updates: PyTree, state: Any, params: PyTree = None, *, value: Any = None, **extra: Any
    ) -> tuple[Any, Any]:
        measured = Measured.received(updates, "implicit_step")
        proposal: Any
        proposal, state = explicit.update(updates, state, params)
        gain = -inner(measured.direction, proposal.step)
        # Where the gain overflows, the step that the loss allows is far below any rounding.
        is_steep = gain > largest_square(gain)
        share = fraction(loss_value(value, params), jnp.where(is_steep, 1, gain))
        step = jax.tree.map(lambda x: jnp.where(is_steep, 0, x), scale(share, proposal.step))
        return cast_like(step, measured.gradients), state

    return on_trained_leaves(explicit.init, update)
