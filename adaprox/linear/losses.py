"""Losses of one example's scores. A hinge has no slope at its kink.

Targets have a column for each score: ±1 for classes, and the value itself for regression.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from adaprox.linear.loss_names import LossName


def hinge(scores: jax.Array, targets: jax.Array) -> jax.Array:
    return jax.nn.relu(1 - targets * scores)


def logistic(scores: jax.Array, targets: jax.Array) -> jax.Array:
    return jax.nn.softplus(-targets * scores)


def quantile(scores: jax.Array, targets: jax.Array, share: float) -> jax.Array:
    return (1 - share) * jax.nn.relu(scores - targets) + share * jax.nn.relu(targets - scores)


def poisson(scores: jax.Array, targets: jax.Array) -> jax.Array:
    """A score is the logarithm of the mean."""
    return jnp.exp(scores) - targets * scores


def multiclass_hinge(scores: jax.Array, targets: jax.Array) -> jax.Array:
    rival = jax.nn.one_hot(jnp.where(targets > 0, -jnp.inf, scores).argmax(), len(scores))
    return jax.nn.relu(1 + jnp.sum(scores * (rival - (targets > 0))))


def softmax(scores: jax.Array, targets: jax.Array) -> jax.Array:
    return -jnp.sum(jax.nn.log_softmax(scores), where=targets > 0)


LOSSES: dict[LossName, Callable[..., jax.Array]] = {
    "hinge": hinge,
    "logistic": logistic,
    "squared": optax.l2_loss,
    "huber": optax.huber_loss,
    "quantile": quantile,
    "poisson": poisson,
    "multiclass_hinge": multiclass_hinge,
    "softmax": softmax,
    "ranking_hinge": hinge,  # of the difference of two examples
}


def batch_loss(
    loss: LossName,
    parameter: float,
    scores: jax.Array,
    targets: jax.Array,
    count: jax.Array,
    weights: jax.Array | None,
) -> tuple[jax.Array, jax.Array]:
    """The mean weighted loss of a batch's first `count` examples, and its slope in each score."""
    given = {"huber": {"delta": parameter}, "quantile": {"share": parameter}}.get(loss, {})
    each = jax.vmap(lambda *row: LOSSES[loss](*row, **given))
    values, pull_back = jax.vjp(lambda scores: each(scores, targets), scores)
    [slopes] = pull_back(jnp.ones_like(values))
    if weights is not None:
        values, slopes = (jax.vmap(jnp.multiply)(weights, x) for x in (values, slopes))
    if len(scores) == 1:
        return values[0], slopes
    shares = (jnp.arange(len(scores)) < count) / count.astype(scores.dtype)
    return shares @ values, shares[:, None] * slopes
