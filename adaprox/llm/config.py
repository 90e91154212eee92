"""Reads transformers' `config.json`. A key is used, known to be harmless, or refused."""

import re
from typing import Any

import numpy as np

from adaprox.core.errors import InputError
from adaprox.llm.architecture import YARN_TURNS, Architecture, Rope

# For each `model_type`, GGUF's name for the family, and transformers' class.
FAMILIES = {
    "llama": ("llama", "LlamaForCausalLM"),
    "mistral": ("llama", "MistralForCausalLM"),
    "qwen2": ("qwen2", "Qwen2ForCausalLM"),
    "qwen3": ("qwen3", "Qwen3ForCausalLM"),
    "gpt2": ("gpt2", "GPT2LMHeadModel"),
}
HARMLESS = re.compile(
    r"_.*|.*(dropout|pdrop|token_id|_version)|(summary|unsloth|transformers\.js)_.*|(torch_)?dtype"
    r"|initializer_range|use_cache|pretraining_tp|is_llama_config|task_specific_params|id2label"
    r"|label2id|n_ctx|max_window_layers|reorder_and_upcast_attn|gradient_checkpointing|do_sample"
    r"|max_length|temperature|top_[kp]|attn_implementation|return_dict|name_or_path"
    r"|model_name|num_labels|output_(past|attentions|hidden_states)|predict_special_tokens"
    r"|max_(sequence_length|new_tokens)|min_length|(repetition|length)_penalty|num_beams"
)
# What transformers takes where a key is absent. The others are sizes, which must be given.
DEFAULT_KV_HEADS = {"mistral": 8, "qwen2": 32, "qwen3": 32}
DEFAULT_CONTEXTS = {"llama": 2048, "mistral": 131072, "qwen2": 32768, "qwen3": 32768}


def architecture_of(config: dict[str, Any]) -> Architecture:
    keys = _Keys(config)
    if keys.take("quantization_config", None):
        raise InputError("the model is quantised already: start from its original, in floats")
    if (kind := keys.take("model_type", None)) not in list(FAMILIES):
        raise InputError(
            f"the architecture {kind!r} is not one of {', '.join(FAMILIES)}. If llama.cpp runs it "
            "as one of those, convert it to a GGUF file of floats first; else use llama-quantize"
        )
    own_class = FAMILIES[kind][1]  # PyTorch's sharding renames it
    keys.require("architectures", [own_class], [f"FSDP{own_class}"], None)
    keys.require("is_causal", True)
    found = _gpt2(keys) if kind == "gpt2" else _llama(keys, kind)
    keys.require_no_others()
    return found


class _Keys:
    """A config, from which each key is taken as it is read."""

    def __init__(self, config: dict[str, Any]) -> None:
        self._left = dict(config)

    def take(self, key: str, default: Any) -> Any:
        return self._left.pop(key, default)

    def number(self, key: str, default: float | None = None, kind: type[float] = int) -> Any:
        value = default if (given := self.take(key, None)) is None else given
        if not (isinstance(value, kind | int) and 0 < value < np.inf):
            raise InputError(f"config.json needs a positive number for {key}, and has {given!r}")
        return value

    def require(self, key: str, *allowed: Any) -> None:
        if (value := self.take(key, allowed[0])) not in allowed:
            raise InputError(f"config.json has {key}={value!r}, and only {allowed[0]!r} is built")

    def require_no_others(self) -> None:
        for key, value in self._left.items():
            if value and not HARMLESS.fullmatch(key):
                raise InputError(
                    f"config.json has {key}={value!r}, which may change the model, and is not "
                    "built. If it changes nothing, remove it from a copy of the folder"
                )


def _gpt2(keys: _Keys) -> Architecture:
    keys.require("activation_function", "gelu_new", "gelu_pytorch_tanh")
    keys.require("scale_attn_weights", True)
    width, heads = keys.number("n_embd"), keys.number("n_head")
    return Architecture(
        family="gpt2",
        layers=keys.number("n_layer"),
        width=width,
        hidden=keys.number("n_inner", 4 * width),
        heads=heads,
        kv_heads=heads,
        head_size=width // heads,
        vocabulary=keys.number("vocab_size"),
        context=keys.number("n_positions", 1024),
        epsilon=keys.number("layer_norm_epsilon", 1e-5, float),
        rope=None,
        is_tied=bool(keys.take("tie_word_embeddings", True)),
    )


def _llama(keys: _Keys, kind: str) -> Architecture:
    keys.require("hidden_act", "silu", "swish")
    width, heads = keys.number("hidden_size"), keys.number("num_attention_heads")
    layers, window = keys.number("num_hidden_layers"), keys.take("sliding_window", 4096)
    keys.require("layer_types", ["full_attention"] * layers, None)
    if keys.take("use_sliding_window", False) and keys.take("max_window_layers", 28) < layers:
        raise InputError("config.json has use_sliding_window, which is not built for Qwen")
    head_size = keys.number("head_dim", 128 if kind == "qwen3" else width // heads)
    context = keys.number("max_position_embeddings", DEFAULT_CONTEXTS[kind])
    biased = {"attn_q", "attn_k", "attn_v"} if kind == "qwen2" else set()
    if keys.take("attention_bias", False) and kind in ("llama", "qwen3"):
        biased = {"attn_q", "attn_k", "attn_v", "attn_output"}
    if keys.take("mlp_bias", False) and kind == "llama":
        biased |= {"ffn_gate", "ffn_up", "ffn_down"}
    return Architecture(
        family=FAMILIES[kind][0],
        layers=layers,
        width=width,
        hidden=keys.number("intermediate_size"),
        heads=heads,
        kv_heads=keys.take("num_key_value_heads", DEFAULT_KV_HEADS.get(kind)) or heads,
        head_size=head_size,
        vocabulary=keys.number("vocab_size"),
        context=context,
        epsilon=keys.number("rms_norm_eps", 1e-6, float),
        rope=_rope(keys, head_size, context),
        is_tied=bool(keys.take("tie_word_embeddings", False)),
        biased=frozenset(biased),
        window=window if kind == "mistral" else None,
    )


def _rope(keys: _Keys, head_size: int, context: int) -> Rope:
    given = (keys.take("rope_parameters", None) or {}) | (keys.take("rope_scaling", None) or {})
    own = _Keys(given)
    for each in keys, own:
        each.require("partial_rotary_factor", 1, None)
    rope = Rope(own.number("rope_theta", keys.number("rope_theta", 10000, float), float))
    match own.take("rope_type", own.take("type", "default")):
        case "default":
            pass
        case "linear":
            rope = Rope(rope.base, "linear", own.number("factor", kind=float))
        case "yarn":
            for key, usual in zip(("beta_fast", "beta_slow"), YARN_TURNS, strict=True):
                own.require(key, usual, None)
            own.require("truncate", True)
            original = own.number("original_max_position_embeddings", context)
            rope = Rope(rope.base, "yarn", own.number("factor", kind=float), original)
        case "llama3":
            rope = Rope(rope.base, divisors=_llama3_divisors(own, rope.frequencies(head_size)))
        case other:
            raise InputError(
                f"the rope type {other!r} is not one of default, linear, yarn and llama3; "
                "use llama-quantize for this model"
            )
    own.require_no_others()
    return rope


def _llama3_divisors(keys: _Keys, frequencies: np.ndarray) -> tuple[float, ...]:
    """Angles that turn seldom within the original context are slowed by the whole factor."""
    names = "factor", "low_freq_factor", "high_freq_factor", "original_max_position_embeddings"
    factor, few, many, context = (keys.number(name, kind=float) for name in names)
    kept = np.interp(context * frequencies / (2 * np.pi), [few, many], [0, 1])
    return tuple(1 / (kept + (1 - kept) / factor))
