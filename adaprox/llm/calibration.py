"""Rows of tokens to calibrate on, and how far a changed model is from the original on them."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from adaprox.core.precision import PyTree
from adaprox.core.progress import Progress
from adaprox.core.system.device_memory import tree_bytes
from adaprox.formats.format import Format
from adaprox.formats.groups import Groups
from adaprox.formats.quantized_array import is_quantized, with_scales
from adaprox.llm.model import Model

ROW = 512  # tokens
TEXTS = 32  # at least. A step of fewer would take as long, since it reads all the weights
TEXTS_AT_ONCE, CACHE_BYTES = 96, 2**30  # at most
ROWS_AT_ONCE = 1024  # of a matrix that is rounded


def row_length(model: Model) -> int:
    return min(ROW, model.architecture.context) // 8 * 8


def own_samples(model: Model, rows: int, seed: int, progress: bool) -> np.ndarray:
    """Texts that each start from a random token, and so span the model's languages and code.

    A row has two or more, as short texts are more varied and cheaper to draw.
    """
    (first, last), shape = model.source.special_ids(), model.architecture
    in_a_row = next((n for n in (2, 4) if n * rows >= TEXTS), 8)
    count, length = rows * in_a_row, row_length(model) // in_a_row
    prompts = np.random.default_rng(seed).integers(shape.vocabulary, size=(count, 1))
    if first is not None:
        prompts = np.insert(prompts, 0, first, axis=1)
    cache = 2 * 4 * shape.layers * shape.kv_heads * shape.head_size * length
    weights = tree_bytes(model.params)
    rounds = -(-count // np.clip(max(CACHE_BYTES, weights // 4) // cache, 1, TEXTS_AT_ONCE))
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


def rounded(params: PyTree, like: PyTree) -> PyTree:
    """Each leaf at its nearest levels, in the format that it has in the encoded tree `like`."""

    def leaf(form: Any, w: Any) -> Any:
        if not is_quantized(form):
            return w
        runs = (w[i : i + ROWS_AT_ONCE] for i in range(0, len(w), ROWS_AT_ONCE))
        parts = [jax.device_get(_rounded(x, form.format, form.groups.size)) for x in runs]
        codes, scales = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        return replace(form, codes=codes, scales=scales)

    return jax.tree.map(leaf, like, params, is_leaf=is_quantized)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _rounded(w: jax.Array, format: Format, size: int) -> Any:
    v, groups = w.astype(np.float32), Groups(w.shape, (1,), size)
    scales = groups.fit(format, v, jnp.ones_like(v))
    return with_scales(v, scales, format, groups, w.dtype).codes, scales


def divergence(model: Model, params: PyTree, rows: np.ndarray) -> float:
    """The mean KL divergence of the next tokens from the original model's."""
    each = (_divergence(model.apply(model.params, x), model.apply(params, x)) for x in rows)
    return float(np.mean(list(map(float, each))))


@jax.jit
def _divergence(original: jax.Array, changed: jax.Array) -> jax.Array:
    p, q = jax.nn.log_softmax(original), jax.nn.log_softmax(changed)
    return jnp.sum(jnp.exp(p) * (p - q), -1).mean()
