"""Tiny random checkpoints, as transformers itself saves them, and llama.cpp's programs."""

import functools
import shutil
import subprocess
from pathlib import Path

import pytest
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
        found.train_from_iterator(TEXT.split(), trainers.BpeTrainer(**options, special_tokens=pieces))
        found = Tokenizer(found.model)
        found.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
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


@pytest.fixture(scope="session")
def transformers():
    return pytest.importorskip("transformers")


@pytest.fixture(scope="session")
def checkpoint(transformers, tmp_path_factory):
    """From a name to a folder of bfloat16 shards."""
    import torch

    @functools.cache
    def saved(name):
        (family, kind, settings), folder = CHECKPOINTS[name], tmp_path_factory.mktemp(name)
        ids = {"vocab_size": 512, "bos_token_id": 1, "eos_token_id": 2}
        config = transformers.AutoConfig.for_model(family, **settings, **ids)
        model = transformers.AutoModelForCausalLM.from_config(config)
        torch.manual_seed(0)
        for key, x in model.named_parameters():
            x.data.normal_(x.ndim == 1 and key.endswith("weight"), 0.15)
        model.to(torch.bfloat16).save_pretrained(folder, max_shard_size="200KB")
        transformers.PreTrainedTokenizerFast(
            tokenizer_object=trained_tokenizer(kind),
            bos_token="<s>",
            eos_token="</s>",
            chat_template=TEMPLATE,
        ).save_pretrained(folder)
        return folder

    return saved


@pytest.fixture(scope="session")
def llama_cpp():
    """Runs one of its programs, and gives all that it prints."""
    if not shutil.which("llama-perplexity"):
        pytest.skip("llama.cpp is not on the path")

    def run(program, *arguments):
        command = [f"llama-{program}", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        assert not done.returncode, done.stderr[-2000:]
        return done.stdout + done.stderr

    return run
