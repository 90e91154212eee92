"""The decoder against transformers, and our files in llama.cpp and in transformers."""

import json
import re

import gguf
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tokenizers import Tokenizer

import adaprox
from adaprox.llm import types
from tests.llm.checkpoints import CHECKPOINTS, TEMPLATE, TEXT

IDS = np.random.default_rng(0).integers(500, size=(2, 160))
ODD_TEXT = "It's 1234567,  naïve\n\n\tdef f(x): 日本語 </s> " + TEXT[:400]
each_checkpoint = pytest.mark.parametrize("name", CHECKPOINTS)


def their_logits(transformers, folder, ids):
    import torch

    model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    with torch.no_grad():
        return model(torch.tensor(ids)).logits.numpy()


def rounded(model, kind):
    wanted, shapes = types.wanted(model.architecture, kind), model.architecture.shapes
    choices = {name: types.nearest(choice, shapes[name][1]) for name, choice in wanted.items()}
    sets = types.sets_of(choices, adaprox.layout(model.apply, model.params, IDS))
    return adaprox.encode(adaprox.prox(model.params, 1.0, constraint=sets), sets)


def assert_same_perplexity(llama_cpp, model, params, file):
    """After each of llama.cpp's rows, of which it scores the later half."""
    (text := file.with_suffix(".txt")).write_text(TEXT[:3000].strip(), encoding="utf-8")
    options = "-m", file, "-f", text, "-c", 128, "--chunks", 4, "-t", 1
    printed = llama_cpp("perplexity", *options, until="Final estimate")
    rows = np.reshape(model.tokenizer.encode(TEXT[:3000].strip()).ids[:512], (4, 128))
    if (first := model.source.special_ids()[0]) is not None:
        rows[:, 0] = first
    losses = optax.softmax_cross_entropy_with_integer_labels(
        model.apply(params, rows)[:, 64:-1], rows[:, 65:]
    )
    by_chunk = np.exp(np.cumsum(losses.mean(1)) / np.arange(1, 5))
    assert_allclose(np.float64(re.findall(r"\[\d\]([\d.]+),", printed)), by_chunk, rtol=0.01)


@each_checkpoint
def test_the_logits_are_those_of_transformers(name, checkpoint, transformers):
    model = adaprox.llm.load(checkpoint(name))
    wanted = their_logits(transformers, checkpoint(name), IDS)
    assert_allclose(model.apply(model.params, IDS), wanted, atol=3e-4)


@pytest.mark.optimized
@pytest.mark.parametrize("name", ["HuggingFaceTB/SmolLM2-135M", "openai-community/gpt2"])
def test_real_models_from_the_hub_have_transformers_logits(name, transformers):
    model = adaprox.llm.load(name)
    ids = [model.tokenizer.encode(ODD_TEXT).ids]
    wanted = their_logits(transformers, name, ids)
    assert_allclose(model.apply(model.params, ids), wanted, rtol=2e-5, atol=2e-3)


@pytest.mark.parametrize("name", ["mistral", "gpt2"])
def test_each_sampled_token_is_drawn_from_the_logits_of_the_whole_text(name, checkpoint):
    model, key = adaprox.llm.load(checkpoint(name)), jax.random.key(1)
    ids = model.sample(model.params, key, IDS[:, :120], 140)
    logits = model.apply(model.params, ids)
    assert_array_equal(ids[:, :120], IDS[:, :120])
    for at in range(120, 140):
        wanted = jax.random.categorical(jax.random.fold_in(key, at), logits[:, at - 1 : at])
        assert_array_equal(ids[:, at], wanted[:, 0])


@each_checkpoint
def test_llama_cpp_has_the_same_tokens_and_perplexity(name, checkpoint, llama_cpp, tmp_path):
    model, file = adaprox.llm.load(checkpoint(name)), tmp_path / "floats.gguf"
    adaprox.llm.save(model, model.params, file)
    (text := tmp_path / "odd.txt").write_text(ODD_TEXT, encoding="utf-8")
    printed = llama_cpp("tokenize", "-m", file, "-f", text, "--ids", "--no-escape", "--log-disable")
    wanted = Tokenizer.from_file(str(checkpoint(name) / "tokenizer.json")).encode(ODD_TEXT).ids
    assert json.loads(re.search(r"\[[\d, ]+\]", printed)[0]) == wanted
    assert_same_perplexity(llama_cpp, model, model.params, file)
    assert gguf.GGUFReader(file).fields["tokenizer.chat_template"].contents() == TEMPLATE

    again = adaprox.llm.load(file)
    assert again.tokenizer.encode(ODD_TEXT).ids == wanted
    short = IDS[:, :128]
    assert_allclose(again.apply(again.params, short), model.apply(model.params, short), atol=1e-4)
    adaprox.llm.save(again, again.params, copy := tmp_path / "copy.gguf")
    assert copy.read_bytes() == file.read_bytes()


@pytest.mark.parametrize(("name", "kind"), [("llama3", "q4_k_m"), ("gpt2", "q4_0")])
def test_llama_cpp_runs_the_very_codes(name, kind, checkpoint, llama_cpp, tmp_path):
    model = adaprox.llm.load(checkpoint(name))
    adaprox.llm.save(model, encoded := rounded(model, kind), file := tmp_path / "small.gguf")
    assert_same_perplexity(llama_cpp, model, encoded, file)


def test_a_model_that_was_tuned_in_a_format_is_saved_with_no_loss(checkpoint, tmp_path):
    model = adaprox.llm.load(checkpoint("qwen3"))
    params, layout = model.params, adaprox.layout(model.apply, model.params, IDS)
    q4_0 = adaprox.quantized(format="q4_0", layout=layout)
    optimizer = adaprox.adamw(1e-2, constraint=q4_0)

    @jax.jit
    def step(params, state):
        gradients = jax.grad(lambda params: (model.apply(params, IDS[:, :8]) ** 2).mean())(params)
        updates, state = optimizer.update(gradients, state, params)
        return optax.apply_updates(params, updates), state

    params, state = step(*step(params, optimizer.init(params)))
    adaprox.llm.save(model, adaprox.encode(params, q4_0, state), tmp_path / "tuned.gguf")
    stored = {x.name: x for x in gguf.GGUFReader(tmp_path / "tuned.gguf").tensors}
    assert stored["blk.1.ffn_up.weight"].tensor_type.name == "Q4_0"
    for path, x in jax.tree.leaves_with_path(params):
        tensor = stored[jax.tree_util.keystr(path, simple=True, separator=".")]
        assert_allclose(
            gguf.quants.dequantize(tensor.data, tensor.tensor_type), x, rtol=0, atol=1e-7
        )


@pytest.mark.parametrize(("name", "kind"), [("qwen2", "int4"), ("smollm", "int8"), ("gpt2", None)])
def test_transformers_loads_a_folder(name, kind, checkpoint, transformers, tmp_path):
    pytest.importorskip("compressed_tensors")
    model = adaprox.llm.load(checkpoint(name))
    params = rounded(model, kind) if kind else jax.tree.map(lambda x: 1.01 * x, model.params)
    adaprox.llm.save(model, params, folder := tmp_path / "saved")
    assert_allclose(their_logits(transformers, folder, IDS), model.apply(params, IDS), atol=3e-4)
    assert transformers.AutoTokenizer.from_pretrained(folder).chat_template == TEMPLATE


def test_a_folder_refuses_a_quantised_head(checkpoint, tmp_path):
    """Its config says that the head is in floats, so transformers would draw a new one."""
    model = adaprox.llm.load(checkpoint("qwen2"))
    int8 = adaprox.quantized(format="int8", axis=1, mask="^output/weight")
    encoded = adaprox.encode(adaprox.prox(model.params, 1.0, constraint=int8), int8)
    with pytest.raises(ValueError, match="head in floats, but 'output"):
        adaprox.llm.save(model, encoded, tmp_path / "saved")
    assert not (tmp_path / "saved").exists()
