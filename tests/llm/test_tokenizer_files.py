"""What the files beside `tokenizer.json` say reaches a GGUF file, as transformers reads it."""

import json

import gguf
import pytest

import adaprox
from tests.llm.checkpoints import tiny_llama, trained_tokenizer

TEXT = "<think>the Work</think><|end|>"
DECLARED = {
    str(500 + i): {"content": token, "special": token == "<|end|>", "normalized": False}
    for i, token in enumerate(["<think>", "</think>", "<|end|>"])
}
SETTINGS = {
    "tokenizer_class": "PreTrainedTokenizerFast",
    "added_tokens_decoder": DECLARED,
    "bos_token": {"__type": "AddedToken", "content": "<s>"},
    "eos_token": "<|end|>",
    "chat_template": "outdated",
}


def metadata(folder):
    model, file = adaprox.llm.load(folder), folder.with_suffix(".gguf")
    adaprox.llm.save(model, model.params, file)
    fields = gguf.GGUFReader(file).fields
    return {key.split(".")[-1]: x.contents() for key, x in fields.items() if "tokenizer" in key}


@pytest.mark.filterwarnings("ignore")
def test_the_settings_are_those_of_transformers(transformers, llama_cpp, tmp_path):
    folder = tiny_llama(tmp_path / "tiny")
    trained_tokenizer("llama-bpe").save(str(folder / "tokenizer.json"))
    (folder / "tokenizer_config.json").write_text(json.dumps(SETTINGS))
    (folder / "chat_template.jinja").write_text("current")
    theirs, ours = transformers.AutoTokenizer.from_pretrained(folder), metadata(folder)
    assert ours["chat_template"] == theirs.chat_template == "current"
    assert ours["eos_token_id"] == theirs.eos_token_id == 502
    ids = theirs.encode(TEXT)
    assert ids[:2] == [1, 500] and adaprox.llm.load(folder).tokenizer.encode(TEXT).ids == ids
    assert str(ids) in llama_cpp("tokenize", "-m", tmp_path / "tiny.gguf", "-p", TEXT, "--ids")


@pytest.mark.quick
@pytest.mark.integration
def test_the_config_s_ids_may_be_listed_or_negative(tmp_path):
    found = metadata(tiny_llama(tmp_path / "tiny", eos_token_id=[2, 0], pad_token_id=-1))
    assert found["eos_token_id"] == 2 and "padding_token_id" not in found
    assert not found["add_bos_token"] and not found["add_eos_token"]


@pytest.mark.quick
@pytest.mark.integration
def test_padding_that_a_user_turns_on_does_not_reach_the_file(tmp_path):
    model = adaprox.llm.load(tiny_llama(tmp_path / "tiny"))
    model.tokenizer.enable_padding(length=8, pad_id=2)
    adaprox.llm.save(model, model.params, file := tmp_path / "tuned.gguf")
    assert not gguf.GGUFReader(file).fields["tokenizer.ggml.add_eos_token"].contents()
