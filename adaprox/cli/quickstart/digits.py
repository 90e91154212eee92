"""A small network for scikit-learn's handwritten digits. It is a task file like any other."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

from adaprox.runner import Task

WIDTHS = 64, 128, 128, 10


def init(key: jax.Array) -> list[dict[str, jax.Array]]:
    shapes = list(itertools.pairwise(WIDTHS))
    return [
        {"kernel": jax.nn.initializers.he_normal()(own, shape), "bias": jnp.zeros(shape[1])}
        for own, shape in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    ]


def logits(layers: Any, x: jax.Array) -> jax.Array:
    for layer in layers[:-1]:
        x = jax.nn.relu(x @ layer["kernel"] + layer["bias"])
    return x @ layers[-1]["kernel"] + layers[-1]["bias"]


def loss(layers: Any, batch: Any) -> jax.Array:
    pixels, digits = batch
    return optax.softmax_cross_entropy_with_integer_labels(logits(layers, pixels), digits).mean()


def metrics(layers: Any, batch: Any) -> dict[str, jax.Array]:
    pixels, digits = batch
    return {"accuracy": jnp.mean(logits(layers, pixels).argmax(-1) == digits)}


images, labels = load_digits(return_X_y=True)
splits = np.split(np.random.default_rng(0).permutation(len(labels)), [1152, 1472])
train, validation, test = ((images[rows] / 16, labels[rows]) for rows in splits)
task = Task(init, loss, train, validation, test, metrics)
