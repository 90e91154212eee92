"""GPT-2 in plain JAX, the weights of distilgpt2 from the Hugging Face hub, and WikiText-2."""

import gzip
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from huggingface_hub import hf_hub_download
from safetensors import safe_open
from tokenizers import Tokenizer

from adaprox.data.public.download import find_local

REPOSITORY, LAYERS, HEAD_SIZE = "distilbert/distilgpt2", 6, 64

# Our name for each part of a block, and the checkpoint's.
PARTS = {
    "attention_norm": "ln_1",
    "qkv": "attn.c_attn",
    "out": "attn.c_proj",
    "mlp_norm": "ln_2",
    "up": "mlp.c_fc",
    "down": "mlp.c_proj",
}


def dense(params: Any, x: jax.Array) -> jax.Array:
    return x @ params["kernel"] + params["bias"]


def norm(params: Any, x: jax.Array) -> jax.Array:
    return jax.nn.standardize(x, epsilon=1e-5) * params["scale"] + params["bias"]


def block(x: jax.Array, params: Any) -> jax.Array:
    fused = dense(params["qkv"], norm(params["attention_norm"], x))
    query, key, value = (y.reshape(*x.shape[:2], -1, HEAD_SIZE) for y in jnp.split(fused, 3, -1))
    heard = jax.nn.dot_product_attention(query, key, value, is_causal=True)
    x += dense(params["out"], heard.reshape(x.shape))
    return x + dense(params["down"], jax.nn.gelu(dense(params["up"], norm(params["mlp_norm"], x))))


def logits(params: Any, tokens: jax.Array) -> jax.Array:
    x = params["words"][tokens] + params["places"][: tokens.shape[1]]
    for each in params["blocks"]:
        x = block(x, each)
    return norm(params["norm"], x) @ params["words"].T


def loss(params: Any, tokens: jax.Array) -> jax.Array:
    scores = logits(params, tokens)[:, :-1]
    return optax.softmax_cross_entropy_with_integer_labels(scores, tokens[:, 1:]).mean()


def perplexity(params: Any, batches: list[np.ndarray]) -> float:
    return float(np.exp(np.mean([jax.jit(loss)(params, batch) for batch in batches])))


def pretrained() -> dict[str, Any]:
    with safe_open(hf_hub_download(REPOSITORY, "model.safetensors"), "numpy") as stored:

        def array(name: str) -> jax.Array:
            return jnp.asarray(stored.get_tensor(f"transformer.{name}"))

        def part(name: str) -> dict[str, jax.Array]:
            weight, bias = array(f"{name}.weight"), array(f"{name}.bias")
            return {"scale" if weight.ndim == 1 else "kernel": weight, "bias": bias}

        blocks = [{k: part(f"h.{i}.{name}") for k, name in PARTS.items()} for i in range(LAYERS)]
        words, places = array("wte.weight"), array("wpe.weight")
        return {"words": words, "places": places, "blocks": blocks, "norm": part("ln_f")}


def drawn(layers: int, width: int, words: int = 50_257, scale: float = 0.02) -> dict[str, Any]:
    """Random weights, for a model of any size."""
    rng = np.random.default_rng(0)

    def normal(*shape: int) -> jax.Array:
        return jnp.asarray(scale * rng.standard_normal(shape, np.float32))

    def block() -> dict[str, Any]:
        sides = {"qkv": (1, 3), "out": (1, 1), "up": (1, 4), "down": (4, 1)}
        return dict.fromkeys(("attention_norm", "mlp_norm"), unit) | {
            name: {"kernel": normal(i * width, o * width), "bias": normal(o * width)}
            for name, (i, o) in sides.items()
        }

    unit = {"scale": jnp.ones(width), "bias": jnp.zeros(width)}
    tables = {"words": normal(words, width), "places": normal(1024, width)}
    return tables | {"blocks": [block() for _ in range(layers)], "norm": unit}


def wikitext(split: str, length: int = 256) -> np.ndarray:
    """The text of `valid` or `test`, as rows of tokens."""
    if not (path := find_local(f"wikitext2/{split}.txt.gz")):
        raise SystemExit(f"put wikitext2/{split}.txt.gz in the folder that ADAPROX_DATA names")
    tokenizer = Tokenizer.from_file(hf_hub_download(REPOSITORY, "tokenizer.json"))
    tokens = np.array(tokenizer.encode(gzip.decompress(path.read_bytes()).decode()).ids, np.int32)
    return tokens[: len(tokens) // length * length].reshape(-1, length)


def spread(rows: np.ndarray, count: int, batch: int = 4) -> list[np.ndarray]:
    """Batches of rows that are evenly spaced over a text."""
    chosen = rows[np.linspace(0, len(rows) - 1, count).astype(int)]
    return np.split(chosen, range(batch, count, batch))
