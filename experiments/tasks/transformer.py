"""A transformer of two layers that predicts the next character of Reuters stories."""

from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax

from adaprox.data import DataConfig
from adaprox.data.public import catalogue
from adaprox.data.records import Table
from adaprox.runner import Task

CHARACTERS, CONTEXT, WIDTH, HEADS = 128, 32, 64, 4


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, text: jax.Array) -> jax.Array:
        x = nn.Embed(CHARACTERS, WIDTH)(text) + nn.Embed(CONTEXT, WIDTH)(np.arange(CONTEXT)[None])
        for _ in range(2):
            heads = nn.Dense(3 * WIDTH)(nn.LayerNorm()(x)).reshape(*text.shape, 3, HEADS, -1)
            seen = jax.nn.dot_product_attention(*jax.numpy.unstack(heads, axis=2), is_causal=True)
            x += nn.Dense(WIDTH)(seen.reshape(x.shape))
            x += nn.Dense(WIDTH)(nn.relu(nn.Dense(4 * WIDTH)(nn.LayerNorm()(x))))
        return nn.Dense(CHARACTERS)(nn.LayerNorm()(x))


def loss(params: Any, text: jax.Array) -> jax.Array:
    logits: Any = Transformer().apply(params, text[:, :-1])
    return optax.softmax_cross_entropy_with_integer_labels(logits, text[:, 1:]).mean()


def pieces(stories: Any, count: int) -> np.ndarray:
    """The first `count` pieces of the text. They do not overlap."""
    assert isinstance(stories.inputs, Table)
    words = " ".join(stories.inputs.column("text").cells.to_pylist()).split()
    text = np.frombuffer(" ".join(words).encode("ascii", "replace"), np.uint8)
    return text[: count * (CONTEXT + 1)].reshape(count, -1).astype(int)


_, earlier, later = catalogue.read(DataConfig(name="reuters"))
(train, validation), test = np.split(pieces(earlier, 18_000), [16_000]), pieces(later, 2000)
task = Task(lambda key: Transformer().init(key, train[:1, :-1]), loss, train, validation, test)
