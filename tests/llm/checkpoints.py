"""The settings and the tokenizers of tiny checkpoints, and one that is written with no PyTorch."""

import json
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, processors, trainers

from adaprox.llm.vocabulary import SPLITS

TEXT = (Path(__file__).parents[2] / "LICENSE").read_text(encoding="utf-8")
TEMPLATE = "{% for m in messages %}<s>{{ m['role'] }}: {{ m['content'] }}</s>{% endfor %}"
SIZES = {"hidden_size": 64, "intermediate_size": 256, "num_hidden_layers": 2}
SIZES |= {"num_attention_heads": 4, "num_key_value_heads": 2, "max_position_embeddings": 256}
STRETCH = {"factor": 4.0, "original_max_position_embeddings": 64, "rope_theta": 500.0}
LLAMA3 = {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 4.0, **STRETCH}
LINEAR = {"rope_type": "linear", "factor": 2.0, "rope_theta": 500.0}
# The model's type, its tokenizer's kind, and its config.
CHECKPOINTS = {
    "smollm": ("llama", "smollm", SIZES | {"tie_word_embeddings": True}),
    "llama3": ("llama", "llama-bpe", SIZES | {"rope_parameters": LLAMA3}),
    "biased": ("llama", "gpt-2", SIZES | {"attention_bias": True, "rope_parameters": LINEAR}),
    "mistral": ("mistral", "sentencepiece", SIZES | {"sliding_window": 128, "head_dim": 32}),
    "qwen2": ("qwen2", "qwen2", SIZES | {"rope_parameters": {"rope_type": "yarn", **STRETCH}}),
    "qwen3": ("qwen3", "qwen2", SIZES | {"head_dim": 32, "tie_word_embeddings": True}),
    "gpt2": ("gpt2", "gpt-2", {"n_embd": 64, "n_layer": 2, "n_head": 4, "n_positions": 256}),
}


def trained_tokenizer(kind):
    special, options = ["<unk>", "<s>", "</s>"], {"vocab_size": 500, "show_progress": False}
    if kind == "sentencepiece":
        found = Tokenizer(models.BPE(byte_fallback=True, unk_token="<unk>"))
        found.pre_tokenizer = pre_tokenizers.Metaspace()
        pieces = [*special, *(f"<0x{byte:02X}>" for byte in range(256))]
        found.train_from_iterator(
            TEXT.split(), trainers.BpeTrainer(**options, special_tokens=pieces)
        )
        found = Tokenizer(found.model)
        found.normalizer = normalizers.Sequence(
            [normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")]
        )
        found.add_special_tokens(special)
    else:
        found = Tokenizer(models.BPE(ignore_merges=kind == "llama-bpe"))
        found.pre_tokenizer = pre_tokenizers.Sequence(SPLITS[kind])
        alphabet = pre_tokenizers.ByteLevel.alphabet()
        trainer = trainers.BpeTrainer(**options, special_tokens=special, initial_alphabet=alphabet)
        found.train_from_iterator([TEXT, "1234567 " * 99], trainer)
    if kind in ("sentencepiece", "llama-bpe"):
        found.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 1)])
    return found


def tiny_llama(folder, **changes):
    """One layer in two shards. `changes` go into its config."""
    sizes = SIZES | {"num_hidden_layers": 1, "vocab_size": 512, "tie_word_embeddings": True}
    config = {"model_type": "llama", "bos_token_id": 1, "eos_token_id": 2} | sizes | changes
    shapes = {f"self_attn.{x}_proj": (32 if x in "kv" else 64, 64) for x in "qkvo"}
    shapes |= {"mlp.gate_proj": (256, 64), "mlp.up_proj": (256, 64), "mlp.down_proj": (64, 256)}
    shapes |= {"input_layernorm": (64,), "post_attention_layernorm": (64,)}
    shards = {
        "1.safetensors": {f"layers.0.{name}": shape for name, shape in shapes.items()},
        "2.safetensors": {"embed_tokens": (512, 64), "norm": (64,)},
    }
    rng, places = np.random.default_rng(0), {}
    folder.mkdir(parents=True)
    for file, own in shards.items():
        arrays = {f"model.{k}.weight": rng.normal(len(x) == 1, 0.15, x) for k, x in own.items()}
        arrays = {name: np.float16(x) for name, x in arrays.items()}
        save_file(arrays, folder / file)
        places |= dict.fromkeys(arrays, file)
    (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": places}))
    (folder / "config.json").write_text(json.dumps(config))
    trained_tokenizer("smollm").save(str(folder / "tokenizer.json"))
    return folder
