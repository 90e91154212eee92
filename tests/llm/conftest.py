"""Tiny random checkpoints as transformers itself saves them, and llama.cpp's programs."""

import functools
import shutil

import pytest

from experiments.llm.llama_cpp import llama
from tests.llm.checkpoints import CHECKPOINTS, TEMPLATE, trained_tokenizer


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
    return llama
