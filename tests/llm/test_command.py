"""`adaprox quantize` from end to end, and what it refuses before any long work."""

import json
import re
import subprocess
import sys
from unittest import mock

import gguf
import numpy as np
import pytest
from safetensors.numpy import load_file, save_file

import adaprox
from adaprox.cli.main import main
from adaprox.compression.one_shot.plan import Plan
from adaprox.llm import calibration, compressed_tensors
from tests.llm.checkpoints import TEXT, tiny_llama


def quantize(*arguments):
    return main(["quantize", *map(str, arguments)])


@pytest.fixture
def folder(tmp_path):
    return tiny_llama(tmp_path / "tiny")


@pytest.fixture
def refusal(tmp_path, capsys, monkeypatch):
    """The message of a command that fails before it samples, and leaves nothing behind."""
    monkeypatch.setattr(calibration, "own_samples", lambda *_: pytest.fail("it began to work"))

    def message(model, *arguments, out="out.gguf"):
        before = set(tmp_path.rglob("*"))
        assert quantize(model, tmp_path / out, *arguments) == 1
        assert set(tmp_path.rglob("*")) == before
        return capsys.readouterr().err

    return message


@pytest.mark.integration
def test_a_file_is_closer_than_rounding_and_says_what_did_not_fit(folder, tmp_path, capsys):
    (text := tmp_path / "own.txt").write_text(TEXT[:900], encoding="utf-8-sig")
    out = tmp_path / "new" / "out.GGUF"
    assert quantize(folder, out, "--type", "Q3_K", "--tokens", 4096, "--text", text) == 0
    printed, progress = capsys.readouterr()
    assert "q3_k does not fit 64 inputs, so 6 matrices get iq4_nl" in printed
    assert f"{out.stat().st_size:,} bytes" in printed and re.search(r"\d:\d\d left", progress)
    ours, plain = map(float, re.findall(r"0\.\d+", printed.splitlines()[-1]))
    assert 0 < ours < plain
    kinds = {x.name: x.tensor_type.name for x in gguf.GGUFReader(out).tensors}
    names = "blk.0.ffn_down", "blk.0.ffn_up", "token_embd", "output_norm"
    assert [kinds[f"{name}.weight"] for name in names] == ["Q3_K", "IQ4_NL", "Q8_0", "F32"]
    assert [x.name for x in out.parent.iterdir()] == [out.name]


def test_a_file_keeps_to_its_size_and_a_stopped_run_ends_on_the_same_bytes(
    folder, tmp_path, capsys, monkeypatch
):
    def interrupted(plan, matrix, *others, step=Plan.step):
        if "ffn_up" in matrix.name:
            raise KeyboardInterrupt
        return step(plan, matrix, *others)

    out, whole, given = tmp_path / "out.gguf", tmp_path / "whole.gguf", ["--tokens", 1024]
    assert quantize(folder, out, "--size", "1kB") == 1
    least = int(re.findall(r"least size is ([\d,]+)", capsys.readouterr().err)[0].replace(",", ""))
    given += ["--size", f"{(least + 2000) / 1000} KB"]
    assert quantize(folder, whole, *given, "--work", tmp_path / "kept") == 0
    assert least < whole.stat().st_size <= least + 2000 and any((tmp_path / "kept").iterdir())
    kinds = {x.name: x.tensor_type.name.lower() for x in gguf.GGUFReader(whole).tensors}
    assert f"token_embd: {kinds['token_embd.weight']}" in capsys.readouterr().out

    with monkeypatch.context() as patch:
        patch.setattr(Plan, "step", interrupted)
        assert quantize(folder, out, *given) == 130 and not out.exists()
    monkeypatch.setattr(calibration, "own_samples", lambda *_: pytest.fail("it began again"))
    monkeypatch.setattr(calibration, "divergence", mock.Mock(side_effect=KeyboardInterrupt))
    assert quantize(folder, out, *given) == 0 and out.read_bytes() == whole.read_bytes()
    assert "The output is complete" in capsys.readouterr().out
    assert {x.name for x in tmp_path.iterdir()} == {"tiny", "kept", out.name, whole.name}


def with_keys(source, path, keys, family="llama"):
    """A GGUF file of the same floats, with other metadata."""
    reader, writer = gguf.GGUFReader(source), gguf.GGUFWriter(path, family)
    for key, field in reader.fields.items():
        if not key.startswith(("GGUF.", "general.architecture")) and key not in keys:
            writer.add_key_value(key, field.contents(), *field.types[:2])
    for key, value in keys.items():
        writer.add_key_value(key, value, gguf.GGUFValueType.get_type(value))
    for x in reader.tensors:
        writer.add_tensor(x.name, x.data, raw_dtype=x.tensor_type)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


@pytest.fixture
def floats(folder, tmp_path):
    model = adaprox.llm.load(folder)
    adaprox.llm.save(model, model.params, tmp_path / "floats.gguf")
    return tmp_path / "floats.gguf"


def test_a_gguf_source_keeps_its_metadata_and_needs_no_known_tokenizer(floats, tmp_path, capsys):
    keys = {"tokenizer.ggml.pre": "unheard-of", "general.tags": ["a", "b"], "mine.scale": 0.5}
    source, out = with_keys(floats, tmp_path / "source.gguf", keys), tmp_path / "out.gguf"
    assert quantize(source, out, "--type", "q8_0", "--tokens", 1, "--quiet") == 0
    assert not capsys.readouterr().err
    before, after = (
        {key: field.contents() for key, field in gguf.GGUFReader(x).fields.items()}
        for x in (source, out)
    )
    assert after == before | {"general.file_type": gguf.LlamaFileType.MOSTLY_Q8_0}
    assert quantize(out, tmp_path / "again.gguf") == 1
    assert "quantised already, in Q8_0" in capsys.readouterr().err


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model_type": "mamba"}, "architecture 'mamba' .* convert it"),
        ({"architectures": ["LlamaForSequenceClassification"]}, "architectures="),
        ({"rope_scaling": {"rope_type": "longrope"}}, "rope type 'longrope'"),
        ({"rope_scaling": {"type": "yarn", "factor": 2, "mscale": 3}}, "mscale=3"),
        ({"quantization_config": {"quant_method": "gptq"}}, "quantised already"),
        ({"hidden_act": "relu"}, "hidden_act='relu'"),
        ({"attn_logit_softcapping": 50.0}, "attn_logit_softcapping=50.0, which may change"),
        ({"auto_map": {"AutoModel": "evil.Model"}}, "auto_map="),
        ({"use_sliding_window": True, "max_window_layers": 0}, "use_sliding_window"),
        ({"model_type": "qwen3", "attention_bias": True}, "Qwen3 with attention_bias"),
        ({"hidden_size": "64"}, "positive number for hidden_size"),
        ({"num_hidden_layers": 2}, "lacks the tensors 'blk.1"),
        ({"tie_word_embeddings": False}, "lacks the tensors 'output.weight'"),
        ({"intermediate_size": 128}, r"has the shape \(64, 256\), and not \(64, 128\)"),
    ],
)
def test_a_config_is_never_ignored(changes, cause, tmp_path, refusal):
    assert re.search(cause, refusal(tiny_llama(tmp_path / "tiny", **changes)))


@pytest.mark.quick
def test_keys_that_tools_leave_and_that_change_nothing_are_taken(folder, tmp_path):
    left = {"architectures": ["FSDPLlamaForCausalLM"], "model_name": "mine", "output_past": True}
    left |= {"repetition_penalty": 1.1, "use_sliding_window": True, "max_window_layers": 1}
    tuned = adaprox.llm.load(tiny_llama(tmp_path / "tuned", **left))
    assert tuned.architecture == adaprox.llm.load(folder).architecture


def with_tensor(name, value):
    def change(folder):
        save_file(load_file(folder / "2.safetensors") | {name: value}, folder / "2.safetensors")

    return change


def with_other_tokenizer(folder):
    given = json.loads((folder / "tokenizer.json").read_bytes())
    (folder / "tokenizer.json").write_text(
        json.dumps(given | {"pre_tokenizer": {"type": "Whitespace"}})
    )


DAMAGES = {
    "lacks the file '2.safetensors'": lambda folder: (folder / "2.safetensors").unlink(),
    "1.safetensors is damaged": lambda folder: (folder / "1.safetensors").write_bytes(b"\0" * 99),
    "Pickles": lambda folder: (folder / "model.safetensors.index.json").unlink(),
    "has no config.json": lambda folder: (folder / "config.json").unlink(),
    "not a JSON object": lambda folder: (folder / "config.json").write_text("{"),
    "has no tokenizer.json": lambda folder: (folder / "tokenizer.json").unlink(),
    "holds no tokenizer": lambda folder: (folder / "tokenizer.json").write_text("{}"),
    "'<x>' two ids": lambda folder: (folder / "added_tokens.json").write_text('{"<x>": 505}'),
    "tokenizer is of no kind .* GGUF file": with_other_tokenizer,
    "'output_norm.weight' .* not finite": with_tensor(
        "model.norm.weight", np.full(64, np.nan, "f")
    ),
    "no use for: 'extra'": with_tensor("extra", np.ones(3, "f")),
    "I8, so the model is quantised": with_tensor("model.norm.weight", np.ones(64, "i1")),
    "the head is not the table": with_tensor("lm_head.weight", np.ones((512, 64), "f")),
}


@pytest.mark.quick
@pytest.mark.integration
@pytest.mark.parametrize("cause", DAMAGES)
def test_a_damaged_folder_is_named(cause, folder, refusal):
    DAMAGES[cause](folder)
    assert re.search(cause, refusal(folder))


@pytest.mark.quick
def test_a_gguf_source_that_cannot_be_used_is_named(floats, tmp_path, refusal):
    def changed(name, keys, family="llama"):
        return with_keys(floats, tmp_path / f"{name}.gguf", keys, family)

    assert "expert_count=8 may change" in refusal(changed("experts", {"llama.expert_count": 8}))
    assert "architecture 'gemma'" in refusal(changed("gemma", {}, "gemma"))
    (text := tmp_path / "own.txt").write_text("text")
    assert "no text can be" in refusal(
        changed("odd", {"tokenizer.ggml.pre": "odd"}), "--text", text
    )
    assert "save a .gguf file" in refusal(floats, out="folder")
    floats.write_bytes(floats.read_bytes()[:-5000])
    assert "not a whole one" in refusal(floats)
    assert "no such file" in refusal(tmp_path / "absent.gguf")


@pytest.mark.quick
def test_bad_arguments_are_named(folder, tmp_path, refusal):
    (taken := tmp_path / "taken.gguf").write_text("mine")
    assert "exists already" in refusal(folder, out="taken.gguf") and taken.read_text() == "mine"
    assert "cannot write" in refusal(folder, out="taken.gguf/out.gguf")
    assert "no type 'iq2_xxs' for a .gguf file" in refusal(folder, "--type", "IQ2_XXS")
    assert "no type 'q4_0' for a folder" in refusal(folder, "--type", "q4_0", out="folder")
    assert "--tokens" in refusal(folder, "--tokens", 0)
    assert "--size takes bytes" in refusal(folder, "--size", "1,5GB")
    assert "needs a .gguf file" in refusal(folder, "--size", "1GB", out="folder")
    assert "must be a folder" in refusal(folder, "--work", taken)
    (text := tmp_path / "own.txt").write_text("text", encoding="utf-16")
    assert "not text in UTF-8" in refusal(folder, "--text", text)


def test_a_run_that_cannot_fit_is_refused_before_it_samples(folder, refusal, monkeypatch):
    monkeypatch.setattr("adaprox.compression.one_shot.room.device_memory", lambda: 10**7)
    assert "fewer tokens" in refusal(folder)


@pytest.mark.quick
def test_a_save_that_fails_leaves_nothing(folder, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    model = adaprox.llm.load(folder)
    monkeypatch.setattr(gguf.GGUFWriter, "write_tensor_data", fail)
    with pytest.raises(ValueError, match="No space left"):
        adaprox.llm.save(model, model.params, tmp_path / "out.gguf")
    across = adaprox.quantized(format="q8_0", mask="ffn_up")  # with no layout, along the outputs
    encoded = adaprox.encode(adaprox.prox(model.params, 1.0, constraint=across), across)
    with pytest.raises(ValueError, match="give quantized the model's layout"):
        adaprox.llm.save(model, encoded, tmp_path / "out.gguf")
    assert list(tmp_path.iterdir()) == [folder]


@pytest.mark.quick
@pytest.mark.integration
def test_a_folder_is_as_readable_as_any_file_and_a_failed_one_is_named(
    folder, tmp_path, monkeypatch
):
    model = adaprox.llm.load(folder)
    adaprox.llm.save(model, model.params, saved := tmp_path / "saved")
    assert {x.stat().st_mode for x in saved.iterdir()} == {(folder / "config.json").stat().st_mode}
    monkeypatch.setattr(compressed_tensors, "WEIGHTS", "absent/model.safetensors")
    with pytest.raises(ValueError, match="cannot write"):
        adaprox.llm.save(model, model.params, tmp_path / "other")
    assert set(tmp_path.iterdir()) == {folder, saved}


def test_it_reads_bfloat16_with_no_pytorch(checkpoint):
    code = "import sys, adaprox; adaprox.llm.load(sys.argv[1]); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, checkpoint("smollm")], check=True)
