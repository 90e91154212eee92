"""The tokeniser and distilgpt2's weights are downloaded from the Hugging Face hub."""

import importlib.util
import re

import jax
import numpy as np
import pytest

from experiments import compress_gpt2, gpt2
from experiments.one_shot import memory, picture, problems
from experiments.one_shot.__main__ import METHODS, compare
from tests.documentation import documented


def test_distilgpt2_goes_on_with_a_well_known_phrase(data_folder):
    the_united_states_of, america = np.array([[464, 1578, 1829, 286]]), 2253
    assert jax.jit(gpt2.logits)(gpt2.pretrained(), the_united_states_of)[0, -1].argmax() == america


def test_the_example_on_a_tiny_model(data_folder, tmp_path, monkeypatch, capsys):
    assert documented("python -m experiments.compress_gpt2")
    monkeypatch.setattr(gpt2, "pretrained", lambda: gpt2.drawn(1, 64))
    compress_gpt2.main(["--rows", "3", "--file", str(tmp_path / "tiny.safetensors")])
    found = re.findall(r"perplexity ([\d.]+) (\d+) bytes", capsys.readouterr().out.replace(",", ""))
    (dense, whole), (ours, packed) = np.array(found, float)
    assert abs(ours / dense - 1) < 0.01 and whole - packed > 0.8 * 4 * 12 * 64**2


@pytest.mark.filterwarnings("ignore")  # PyTorch's tools have many
def test_a_tiny_comparison(capsys):
    assert documented("python -m experiments.one_shot distilgpt2")
    rows = np.random.default_rng(0).integers(50, size=(2, 16, 33))
    batches, scored = ([(x[:, :-1], x[:, 1:])] for x in rows)
    problem = problems.Problem(gpt2.logits, gpt2.drawn(1, 64, 50, 0.2), "blocks", batches, scored)
    methods = [x for x in METHODS if x != "peer" or importlib.util.find_spec("llmcompressor")]
    compare(problem, ["3-bit"], methods)
    found = dict(re.findall(r"3-bit (\w+): .* divergence ([\d.]+)", capsys.readouterr().out))
    assert found.keys() == set(methods)
    assert all(0 < float(found[x]) < float(found["plain"]) for x in methods if x != "plain")


@pytest.mark.usefixtures("in_one_process")
def test_the_run_whose_memory_is_measured(capsys):
    assert documented("python -m experiments.one_shot.memory")
    memory.main(["--layers", "1", "--width", "64"])
    assert capsys.readouterr().out.startswith("1 layers: kernels 0.00 GB, peak ")


def test_the_picture_is_drawn_from_the_manual_s_table(tmp_path):
    assert documented("python -m experiments.one_shot.picture")
    assert len(set(picture.perplexities()["dense"].values())) == 1
    picture.main(["--out", str(tmp_path / "picture.png")])
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
