"""A BERT encoder in Flax, and the weights of all-MiniLM-L6-v2 from the Hugging Face hub."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

REPOSITORY = "sentence-transformers/all-MiniLM-L6-v2"
LAYERS, WIDTH, HEADS, HEAD_SIZE, HIDDEN = 6, 384, 12, 32, 1536
WORDS, PLACES, PADDING = 30_522, 512, 0
EPSILON = 1e-12

# Our name for each part of a layer, and the checkpoint's.
PARTS = {
    "query": "attention.self.query",
    "key": "attention.self.key",
    "value": "attention.self.value",
    "out": "attention.output.dense",
    "attention_norm": "attention.output.LayerNorm",
    "up": "intermediate.dense",
    "down": "output.dense",
    "output_norm": "output.LayerNorm",
}


class Layer(nn.Module):
    heads: int
    hidden: int
    head_size: int

    @nn.compact
    def __call__(self, x: jax.Array, is_word: jax.Array) -> jax.Array:
        query, key, value = (
            nn.Dense(self.heads * self.head_size, name=name)(x).reshape(
                *x.shape[:2], self.heads, -1
            )
            for name in ("query", "key", "value")
        )
        width = x.shape[-1]
        heard = nn.dot_product_attention(query, key, value, mask=is_word[:, None, None, :])
        x += nn.Dense(width, name="out")(heard.reshape(*x.shape[:2], -1))
        x = nn.LayerNorm(EPSILON, name="attention_norm")(x)
        hidden = nn.gelu(nn.Dense(self.hidden, name="up")(x), approximate=False)
        return nn.LayerNorm(EPSILON, name="output_norm")(x + nn.Dense(width, name="down")(hidden))


class Encoder(nn.Module):
    """From tokens to one vector for each text: the mean over its words."""

    layers: int = LAYERS
    heads: int = HEADS
    hidden: int = HIDDEN
    width: int = WIDTH
    head_size: int = HEAD_SIZE

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        places, is_word = jnp.arange(tokens.shape[1]), tokens != PADDING
        x = nn.Embed(WORDS, self.width, name="words")(tokens)
        x += nn.Embed(PLACES, self.width, name="places")(places)
        x = nn.LayerNorm(EPSILON, name="norm")(x)
        for i in range(self.layers):
            x = Layer(self.heads, self.hidden, self.head_size, name=f"layer_{i}")(x, is_word)
        return x.mean(axis=1, where=is_word[..., None])


def pretrained(layers: int = LAYERS) -> dict[str, Any]:
    """The parameters of `Encoder(layers)`."""
    stored = load_file(hf_hub_download(REPOSITORY, "model.safetensors"))
    one_text = stored["embeddings.token_type_embeddings.weight"][0]
    stored["embeddings.position_embeddings.weight"] += one_text
    return from_checkpoint(stored, "encoder", PARTS, layers)


def from_checkpoint(
    stored: dict[str, Any], stack: str, parts: dict[str, str], layers: int
) -> dict[str, Any]:
    def part(name: str) -> dict[str, np.ndarray]:
        weight, bias = stored[f"{name}.weight"], stored[f"{name}.bias"]
        return {"scale" if weight.ndim == 1 else "kernel": weight.T, "bias": bias}

    def table(name: str) -> np.ndarray:
        return stored[f"embeddings.{name}_embeddings.weight"]

    params: dict[str, Any] = {
        "words": {"embedding": table("word")},
        "places": {"embedding": table("position")},
        "norm": part("embeddings.LayerNorm"),
    }
    for i in range(layers):
        params[f"layer_{i}"] = {
            ours: part(f"{stack}.layer.{i}.{name}") for ours, name in parts.items()
        }
    return jax.tree.map(jnp.asarray, params)


def tokenize(texts: list[str], length: int) -> np.ndarray:
    tokenizer = Tokenizer.from_file(hf_hub_download(REPOSITORY, "tokenizer.json"))
    tokens = np.full((len(texts), length), PADDING, np.int32)
    for row, text in zip(tokens, texts, strict=True):
        *words, end = (token for token in tokenizer.encode(text).ids if token != PADDING)
        kept = [*words[: length - 1], end]
        row[: len(kept)] = kept
    return tokens
