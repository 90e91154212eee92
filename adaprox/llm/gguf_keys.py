"""An architecture as a GGUF file has it: its metadata, and the order of its rows."""

from typing import Any

import gguf
import numpy as np

from adaprox.core.errors import InputError
from adaprox.llm.architecture import Architecture, Rope

DIVISORS = "rope_freqs.weight"  # a tensor in the file, though no weight of the model
SIZES = {
    "layers": "block_count",
    "width": "embedding_length",
    "hidden": "feed_forward_length",
    "heads": "attention.head_count",
}
HARMLESS = "vocab_size", "rope.scaling.finetuned"


def add_architecture(writer: gguf.GGUFWriter, model: Architecture) -> None:
    if model.family == "qwen3" and model.biased:
        raise InputError("llama.cpp cannot load a Qwen3 with attention_bias: save a folder")
    for name, key in SIZES.items():
        writer.add_uint32(f"{model.family}.{key}", getattr(model, name))
    # llama.cpp has no window in this family, so the file stops where one would begin to matter.
    writer.add_context_length(min(model.context, model.window or model.context))
    if not (rope := model.rope):
        writer.add_layer_norm_eps(model.epsilon)
        return
    writer.add_layer_norm_rms_eps(model.epsilon)
    writer.add_head_count_kv(model.kv_heads)
    writer.add_key_length(model.head_size)
    writer.add_value_length(model.head_size)
    writer.add_rope_dimension_count(model.head_size)
    writer.add_rope_freq_base(rope.base)
    if rope.scaling != "none":
        writer.add_rope_scaling_type(gguf.RopeScalingType(rope.scaling))
        writer.add_rope_scaling_factor(rope.factor)
    if rope.scaling == "yarn":
        writer.add_rope_scaling_orig_ctx_len(rope.original_context)


def architecture_in(family: str, given: dict[str, Any], tensors: dict[str, Any]) -> Architecture:
    """From the keys that begin with the family's name, without that."""
    keys = dict(given)
    sizes = {name: keys.pop(key) for name, key in SIZES.items()}
    if not all(isinstance(size, int) and size > 0 for size in sizes.values()):
        raise InputError(f"the model's layers must be alike, and it has {sizes}")
    context = keys.pop("context_length")
    head_size = keys.pop("attention.key_length", sizes["width"] // sizes["heads"])
    found = Architecture(
        family,
        **sizes,
        kv_heads=keys.pop("attention.head_count_kv", sizes["heads"]),
        head_size=head_size,
        vocabulary=len(tensors["token_embd.weight"]),
        context=context,
        epsilon=keys.pop(f"attention.layer_norm{'' if family == 'gpt2' else '_rms'}_epsilon"),
        rope=None if family == "gpt2" else _rope_in(keys, tensors.get(DIVISORS), context),
        is_tied="output.weight" not in tensors,
        biased=frozenset(
            x.split(".")[2] for x in tensors if x.startswith("blk.0.") and "bias" in x
        ),
    )
    usual = dict.fromkeys(("attention.value_length", "rope.dimension_count"), head_size)
    for key, value in keys.items():
        if key not in HARMLESS and value != usual.get(key, 0):
            raise InputError(f"{family}.{key}={value!r} may change the model, and is not built")
    return found


def _rope_in(keys: dict[str, Any], divisors: Any, context: int) -> Rope:
    scaling = keys.pop("rope.scaling.type", "linear")
    if scaling not in ("none", "linear", "yarn"):
        raise InputError(f"the rope type {scaling!r} is not built; use llama-quantize for it")
    factor = keys.pop("rope.scaling.factor", keys.pop("rope.scale_linear", 0)) or 1
    return Rope(
        keys.pop("rope.freq_base", 10000),
        scaling,
        1 if scaling == "none" else factor,
        keys.pop("rope.scaling.original_context_length", context),
        None if divisors is None else tuple(divisors.tolist()),
    )


def row_order(model: Architecture, name: str, rows: int) -> np.ndarray:
    """Our row for each of the file's. In its Llama, the entries that turn together are adjacent."""
    order = np.arange(rows)
    if model.family != "llama" or name.split(".")[-2] not in ("attn_q", "attn_k"):
        return order
    return order.reshape(-1, 2, model.head_size // 2).swapaxes(1, 2).ravel()
