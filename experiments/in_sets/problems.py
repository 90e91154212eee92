"""The models: a least-squares fit, a transformer from scratch, and one that is fine-tuned."""

import gzip
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import adaprox
from adaprox.data.public.download import find_local
from experiments import minilm_pruning

BYTES, CONTEXT, WIDTH, HEADS, LAYERS, BATCH = 128, 32, 64, 4, 2, 16


cross_entropy = optax.softmax_cross_entropy_with_integer_labels


class Problem(NamedTuple):
    start: Callable[[int], Any]  # the weights, for a seed
    batches: Callable[[int], Sequence[Any]]
    losses: Callable[[Any, Any], jax.Array]  # of a batch's rows
    layout: adaprox.Layout  # its kernels are those of the blocks
    validation: Any
    test: Any


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, text: jax.Array) -> jax.Array:
        x = nn.Embed(BYTES, WIDTH)(text) + nn.Embed(CONTEXT, WIDTH)(jnp.arange(CONTEXT)[None])
        for _ in range(LAYERS):
            x += nn.MultiHeadAttention(HEADS)(nn.LayerNorm()(x), mask=nn.make_causal_mask(text))
            hidden = nn.relu(nn.Dense(4 * WIDTH)(nn.LayerNorm()(x)))
            x += nn.Dense(WIDTH)(hidden)
        return nn.Dense(BYTES, name="head")(nn.LayerNorm()(x))


def least_squares(steps: int) -> Problem:
    """Inputs of unequal sizes, a sparse truth and no noise. Each step sees all the rows."""
    rng = np.random.default_rng(0)
    train, validation, test = (rng.normal(size=(3, 400, 32)) * np.linspace(0.5, 2, 32)).astype("f")
    truth = (rng.normal(size=(32, 24)) * (rng.random((32, 24)) < 0.4)).astype("f")

    def start(seed: int) -> Any:
        return {"w": 0.1 * jax.random.normal(jax.random.key(seed), truth.shape), "b": jnp.zeros(24)}

    def losses(params: Any, x: jax.Array) -> jax.Array:
        return (x @ params["w"] + params["b"] - x @ truth) ** 2 / 2

    layout = adaprox.layout(losses, start(0), train)
    return Problem(start, lambda _: [train] * steps, losses, layout, validation, test)


def pieces_of(name: str) -> np.ndarray:
    """A file of WikiText-2 as ASCII, cut into pieces that do not overlap."""
    if not (path := find_local(f"wikitext2/{name}.txt.gz")):
        raise SystemExit(f"put wikitext2/{name}.txt.gz in the folder that ADAPROX_DATA names")
    text = gzip.decompress(path.read_bytes()).decode().encode("ascii", "replace")
    whole = len(text) - len(text) % (CONTEXT + 1)
    return np.frombuffer(text[:whole], np.uint8).reshape(-1, CONTEXT + 1).astype(np.int32)


def wikitext(steps: int, scored: int | None) -> Problem:
    """It learns the next character from the set's validation text, less the end of it."""
    model, (train, validation) = Transformer(), np.split(pieces_of("valid"), [-2000])
    init = jax.jit(lambda seed: model.init(jax.random.key(seed), train[:1, :-1]))

    def batches(seed: int) -> Any:
        return train[np.resize(np.random.default_rng(seed).permutation(len(train)), (steps, BATCH))]

    def losses(params: Any, text: jax.Array) -> jax.Array:
        return cross_entropy(model.apply(params, text[:, :-1]), text[:, 1:])

    layout = adaprox.layout(model.apply, jax.eval_shape(init, 0), train[:1, :-1], exclude="head")
    test = pieces_of("test")[::10]
    return Problem(init, batches, losses, layout, validation[:scored], test[:scored])


def minilm(steps: int, scored: int | None, layers: int) -> Problem:
    """It learns the topics of Reuters stories. A seed sets the order of the batches."""
    train, validation, test = minilm_pruning.load_texts(scored)
    tuner = minilm_pruning.FineTuner(layers, steps, train)

    def losses(params: Any, texts: minilm_pruning.Texts) -> jax.Array:
        return cross_entropy(tuner.scores(params, tuner.tables, texts.tokens), texts.topics)

    def batches(seed: int) -> Any:
        order = np.random.default_rng(seed).permutation(len(train.topics))
        return list(map(train.take, np.resize(order, (steps, minilm_pruning.BATCH))))

    def start(seed: int) -> Any:
        return jax.tree.map(jnp.copy, tuner.start)

    return Problem(start, batches, losses, tuner.layout, validation, test)
