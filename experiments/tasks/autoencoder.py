"""A 64-64-16-64-64 autoencoder of scikit-learn's digits."""

from typing import Any

import flax.linen as nn
import jax
import numpy as np
from sklearn.datasets import load_digits

from adaprox.runner import Task

model = nn.Sequential(
    [nn.Dense(64), nn.tanh, nn.Dense(16), nn.tanh, nn.Dense(64), nn.tanh, nn.Dense(64)]
)


def loss(params: Any, pixels: jax.Array) -> jax.Array:
    restored: Any = model.apply(params, pixels)
    return ((restored - pixels) ** 2).mean()


images = np.random.default_rng(0).permutation(load_digits().data / 16)
train, validation, test = np.split(images, [1280, 1536])
task = Task(lambda key: model.init(key, train[:1]), loss, train, validation, test)
