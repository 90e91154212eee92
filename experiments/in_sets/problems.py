"""The two models: one trained from scratch, and one fine-tuned."""

import gzip
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import adaprox
from adaprox.data.public.download import find_local
from experiments import minilm_pruning

BYTES, CONTEXT, WIDTH, HEADS, LAYERS, BATCH = 128, 32, 64, 4, 2, 16


class Problem(NamedTuple):
    start: Callable[[int], Any]  # the weights, for a seed
    batches: Callable[[int], Sequence[Any]]
    predict: Callable[[Any, Any], tuple[jax.Array, jax.Array]]  # logits, and the right classes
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

    def predict(params: Any, text: jax.Array) -> Any:
        return model.apply(params, text[:, :-1]), text[:, 1:]

    layout = adaprox.layout(model.apply, jax.eval_shape(init, 0), train[:1, :-1], exclude="head")
    test = pieces_of("test")[::10]
    return Problem(init, batches, predict, layout, validation[:scored], test[:scored])


def minilm(steps: int, scored: int | None, layers: int) -> Problem:
    """It learns the topics of Reuters stories. There is one seed."""
    train, validation, test = minilm_pruning.load_texts(scored)
    tuner = minilm_pruning.FineTuner(layers, steps, train)

    def predict(params: Any, texts: minilm_pruning.Texts) -> Any:
        return tuner.scores(params, tuner.tables, texts.tokens), texts.topics

    start, batches = (lambda _: jax.tree.map(jnp.copy, tuner.start)), (lambda _: tuner.batches)
    return Problem(start, batches, predict, tuner.layout, validation, test)
