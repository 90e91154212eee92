"""The MLP, with the penalty on its units added to the loss, as is usual."""

from dataclasses import replace
from typing import Any

import jax
import mlp
import optax

STRENGTH = 0.002


def loss(model: Any, batch: Any) -> jax.Array:
    norms = optax.safe_norm(model.hidden.kernel[...], 0.0, axis=0)
    return mlp.loss(model, batch) + STRENGTH * norms.sum()


task = replace(mlp.task, loss=loss)
