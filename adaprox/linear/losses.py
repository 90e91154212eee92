"""Losses of one example's scores, with their slopes.

Targets have a column for each score: ±1 for classes, and the value itself for regression.
Slopes are written out, since autodiff gives a half at a hinge's kink, where 0 is wanted.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from adaprox.linear.loss_names import LossName


def hinge(scores: jax.Array, targets: jax.Array) -> tuple[jax.Array, jax.Array]:
    shortfall = 1 - targets * scores
    return jnp.maximum(shortfall, 0), jnp.where(shortfall > 0, -targets, 0)


def logistic(scores: jax.Array, targets: jax.Array) -> tuple[jax.Array, jax.Array]:
    margins = targets * scores
    return jax.nn.softplus(-margins), -targets * jax.nn.sigmoid(-margins)


def squared(scores: jax.Array, targets: jax.Array) -> tuple[jax.Array, jax.Array]:
    return (scores - targets) ** 2 / 2, scores - targets


def huber(scores: jax.Array, targets: jax.Array, delta: float = 1.0) -> tuple[jax.Array, jax.Array]:
    slopes = jnp.clip(scores - targets, -delta, delta)
    return slopes * (scores - targets - slopes / 2), slopes


def quantile(
    scores: jax.Array, targets: jax.Array, share: float = 0.5
) -> tuple[jax.Array, jax.Array]:
    slopes = jnp.where(scores > targets, 1 - share, jnp.where(scores < targets, -share, 0))
    return slopes * (scores - targets), slopes


def poisson(scores: jax.Array, targets: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A score is the logarithm of the mean."""
    return jnp.exp(scores) - targets * scores, jnp.exp(scores) - targets


def multiclass_hinge(scores: jax.Array, targets: jax.Array) -> tuple[jax.Array, jax.Array]:
    is_true = targets > 0
    others = jnp.where(is_true, -jnp.inf, scores)
    shortfall = 1 - jnp.sum(scores, where=is_true) + others.max()
    slopes = jax.nn.one_hot(others.argmax(), len(scores), dtype=scores.dtype) - is_true
    return jnp.maximum(shortfall, 0), jnp.where(shortfall > 0, slopes, 0)


def softmax(scores: jax.Array, targets: jax.Array) -> tuple[jax.Array, jax.Array]:
    is_true, logs = targets > 0, jax.nn.log_softmax(scores)
    return -jnp.sum(logs, where=is_true), jnp.exp(logs) - is_true


LOSSES: dict[LossName, Callable[..., tuple[jax.Array, jax.Array]]] = {
    "hinge": hinge,
    "logistic": logistic,
    "squared": squared,
    "huber": huber,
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
    given = (parameter,) if loss in ("huber", "quantile") else ()
    values, slopes = jax.vmap(lambda *row: LOSSES[loss](*row, *given))(scores, targets)
    if weights is not None:
        values, slopes = (jax.vmap(jnp.multiply)(weights, x) for x in (values, slopes))
    if len(scores) == 1:
        return values[0], slopes
    shares = (jnp.arange(len(scores)) < count) / count.astype(scores.dtype)
    return shares @ values, shares[:, None] * slopes
