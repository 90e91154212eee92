"""Rows of tokens to calibrate on, and how far a changed model is from the original on them."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adaprox.core.precision import PyTree
from adaprox.core.progress import Progress
from adaprox.formats.quantized_array import decode
from adaprox.llm.model import Model

ROW = 512  # tokens
TEXTS_IN_A_ROW = 2  # short samples are more varied, and cheaper to draw
TEXTS_AT_ONCE = 96  # which bounds the key-value cache


def row_length(model: Model) -> int:
    return min(ROW, model.architecture.context)


def own_samples(model: Model, rows: int, seed: int, progress: bool) -> np.ndarray:
    """Texts that each start from a random token, and so span the model's languages and code."""
    (first, last), length = model.source.special_ids(), row_length(model) // TEXTS_IN_A_ROW
    count = rows * TEXTS_IN_A_ROW
    prompts = np.random.default_rng(seed).integers(model.architecture.vocabulary, size=(count, 1))
    if first is not None:
        prompts = np.insert(prompts, 0, first, axis=1)
    rounds = -(-count // TEXTS_AT_ONCE)
    parts = np.split(np.resize(prompts, (rounds * -(-count // rounds), prompts.shape[1])), rounds)
    shown = Progress("sampling", rounds * (length - prompts.shape[1]), progress)
    keys = jax.random.split(jax.random.key(seed), rounds)
    draw = functools.partial(model.sample, model.params, length=length, on_token=shown.advance)
    texts = np.concatenate(list(map(draw, keys, parts)))[:count]
    if last is not None:
        texts[:, -1] = last
    return texts.reshape(rows, -1)


def rows_of(model: Model, texts: Sequence[str], most: int) -> np.ndarray:
    """Rows that are spread over the texts, which are repeated if they do not fill one."""
    (first, last), length = model.source.special_ids(), row_length(model)
    start, end = ([] if x is None else [x] for x in (first, last))
    encode = functools.partial(model.tokenizer.encode, add_special_tokens=False)
    ids, length = [id for text in texts for id in encode(text).ids + end], length - len(start)
    tokens = np.resize(ids, max(len(ids), length))
    places = np.linspace(0, len(tokens) - length, min(-(-len(tokens) // length), most), dtype=int)
    return np.array([[*start, *tokens[at : at + length]] for at in places], np.int32)


def next_token_loss(model: Model, params: PyTree, ids: jax.Array) -> jax.Array:
    """On the model's own samples, its squared gradients are those of the Fisher information."""
    labels = jnp.roll(ids, -1, -1)  # since a slice of the logits would copy them
    losses = optax.softmax_cross_entropy_with_integer_labels(model.apply(params, ids), labels)
    return losses[..., :-1].mean()


def divergences(model: Model, trees: Sequence[PyTree], rows: np.ndarray) -> np.ndarray:
    """For each tree, the mean KL divergence of its next tokens from the original model's."""
    totals = np.zeros(len(trees))
    for row in rows:
        original = model.apply(model.params, row)
        totals += [_divergence(original, model.apply(decode(tree), row)) for tree in trees]
    return totals / len(rows)


@jax.jit
def _divergence(original: jax.Array, changed: jax.Array) -> jax.Array:
    p, q = jax.nn.log_softmax(original), jax.nn.log_softmax(changed)
    return jnp.sum(jnp.exp(p) * (p - q), -1).mean()
