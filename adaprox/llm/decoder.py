"""The decoder of Llama, Qwen2, Qwen3 and GPT-2, in plain JAX.

Each block is one jitted call, so outside `jit` a model of any depth compiles a single block.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import PyTree, widen
from adaprox.core.system.device_memory import device_memory, tree_bytes
from adaprox.formats.quantized_array import decode
from adaprox.llm.architecture import Architecture, Rope


class Cache(NamedTuple):
    """One block's keys and values, as (rows, key heads, positions, head size)."""

    keys: jax.Array
    values: jax.Array


def logits(model: Architecture, params: PyTree, ids: jax.Array, widens: bool) -> jax.Array:
    """(rows, tokens, vocabulary), from ids of the shape (rows, tokens).

    One block at a time is decoded, or read from disk, and the next waits for it.
    """
    ends = _decoded(_without_blocks(params), widens)
    x = _embedded(model, widens, ends, ids, 0)
    for block in params["blk"]:
        x, _ = jax.block_until_ready(_block(model, _decoded(block, widens), x, 0, None))
    return _head(model, ends, x)


def sample(
    model: Architecture,
    params: PyTree,
    key: jax.Array,
    prompts: jax.Array,
    length: int,
    widens: bool,
    on_token: Callable[[], None],
) -> jax.Array:
    """The prompts, continued from the model's own distribution until each has `length` tokens."""
    params = _decoded(params, widens)
    is_resident = jax.default_backend() != "cpu" and tree_bytes(params) < device_memory() / 2
    ends = (widen if widens else jax.device_put)(_without_blocks(params))
    blocks = jax.device_put(params["blk"]) if is_resident else params["blk"]
    shape = len(prompts), model.kv_heads, length, model.head_size
    dtype = _embedded.eval_shape(model, widens, ends, prompts, 0).dtype
    caches = [Cache(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype)) for _ in blocks]
    parts, start = [prompts], 0
    for position in range(prompts.shape[1], length):
        x = _embedded(model, widens, ends, parts[-1], start)
        for layer, block in enumerate(blocks):
            x, caches[layer] = _block(model, block, x, start, caches[layer])
            x = x if is_resident else x.block_until_ready()  # as in `logits`
        parts.append(_drawn(model, ends, x, key, start := position).block_until_ready())
        on_token()
    return jnp.asarray(np.concatenate(parts, 1))


def _without_blocks(params: PyTree) -> PyTree:
    return {name: part for name, part in params.items() if name != "blk"}


def _decoded(params: PyTree, widens: bool) -> PyTree:
    return decode(params, np.float32 if widens else None)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _embedded(
    model: Architecture, widens: bool, params: PyTree, ids: jax.Array, start: Any
) -> jax.Array:
    x = jnp.take(params["token_embd"]["weight"], ids, axis=0)  # NaN for an id that is too large
    x = widen(x) if widens else x
    if model.rope:
        return x
    return x + params["position_embd"]["weight"][start + jnp.arange(ids.shape[1])][None]


@functools.partial(jax.jit, static_argnums=0, donate_argnums=4)
def _block(
    model: Architecture, params: PyTree, x: jax.Array, start: Any, cache: Cache | None
) -> tuple[jax.Array, Any]:
    heard, cache = _attention(model, params, _norm(model, params["attn_norm"], x), start, cache)
    x += _linear(params["attn_output"], heard)
    normed = _norm(model, params["ffn_norm"], x)
    if "ffn_gate" in params:
        hidden = jax.nn.silu(_linear(params["ffn_gate"], normed)) * _linear(
            params["ffn_up"], normed
        )
    else:
        hidden = jax.nn.gelu(_linear(params["ffn_up"], normed))
    return x + _linear(params["ffn_down"], hidden), cache


def _attention(
    model: Architecture, params: PyTree, x: jax.Array, start: Any, cache: Cache | None
) -> tuple[jax.Array, Cache | None]:
    if "attn_qkv" in params:
        projected = jnp.split(_linear(params["attn_qkv"], x), 3, -1)
    else:
        projected = [_linear(params[f"attn_{part}"], x) for part in "qkv"]
    (rows, tokens, _), size = x.shape, model.head_size
    q, k, v = (y.reshape(rows, tokens, -1, size).swapaxes(1, 2) for y in projected)
    if "attn_q_norm" in params:
        q, k = _norm(model, params["attn_q_norm"], q), _norm(model, params["attn_k_norm"], k)
    positions = start + jnp.arange(tokens)
    if model.rope:
        q, k = (_rotated(model.rope, y, positions) for y in (q, k))
    if cache:
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=2)
        k, v = cache = Cache(put(cache.keys, k), put(cache.values, v))

    # The heads that share keys lie along the tokens' axis, so that this is one plain product.
    ago = jnp.tile(positions, model.heads // model.kv_heads)[:, None] - jnp.arange(k.shape[2])[None]
    is_seen = (ago >= 0) & (ago < (model.window or k.shape[2]))
    scores = jnp.einsum("bhqd,bhkd->bhqk", q.reshape(rows, model.kv_heads, -1, size) / size**0.5, k)
    shares = jax.nn.softmax(jnp.where(is_seen[None, None], scores.astype(np.float32), -jnp.inf))
    heard = jnp.einsum("bhqk,bhkd->bhqd", shares.astype(v.dtype), v)
    return heard.reshape(q.shape).swapaxes(1, 2).reshape(rows, tokens, -1), cache


def _rotated(rope: Rope, x: jax.Array, positions: jax.Array) -> jax.Array:
    """Each entry of a head's first half turns with its counterpart in the second."""
    angles = jnp.outer(positions, jnp.array(rope.frequencies(x.shape[-1]), np.float32))[None, None]
    cos, sin = (rope.amplitude * f(angles).astype(x.dtype) for f in (jnp.cos, jnp.sin))
    first, second = jnp.split(x, 2, -1)
    return jnp.concatenate([first * cos - second * sin, second * cos + first * sin], -1)


def _norm(model: Architecture, params: PyTree, x: jax.Array) -> jax.Array:
    """RMSNorm, or with a bias LayerNorm."""
    wide = x.astype(np.float32)
    if "bias" in params:
        wide -= wide.mean(-1, keepdims=True)
    unit = wide * jax.lax.rsqrt(jnp.mean(wide**2, -1, keepdims=True) + model.epsilon)
    return unit.astype(x.dtype) * params["weight"] + params.get("bias", 0)


def _linear(params: PyTree, x: jax.Array) -> jax.Array:
    y = jnp.einsum("bti,oi->bto", x, params["weight"])
    return y + params["bias"] if "bias" in params else y


@functools.partial(jax.jit, static_argnums=0)
def _head(model: Architecture, params: PyTree, x: jax.Array) -> jax.Array:
    head = params["token_embd" if model.is_tied else "output"]
    return _linear(head, _norm(model, params["output_norm"], x))


@functools.partial(jax.jit, static_argnums=0)
def _drawn(model: Architecture, params: PyTree, x: jax.Array, key: jax.Array, at: Any) -> jax.Array:
    scores = _head(model, params, x[:, -1:]).astype(np.float32)
    return jax.random.categorical(jax.random.fold_in(key, at), scores).astype(np.int32)
