"""The tokeniser and distilgpt2's weights are downloaded from the Hugging Face hub."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments import compress_gpt2, gpt2
from experiments.one_shot import memory, peers, picture, problems
from experiments.one_shot.__main__ import METHODS, compare
from tests.documentation import documented


def by_the_papers(w, gram, choose):
    """One input at a time, in float64, with the inverse Hessian of the rest made anew each time."""
    w, gram = np.array(w), gram + 0.01 * np.diag(gram).mean() * np.eye(len(gram))
    inverses = [np.linalg.inv(gram[i:, i:]) for i in range(len(w))]
    pivots = np.array([inverse[0, 0] for inverse in inverses])[:, None]
    for i, inverse in enumerate(inverses):
        w[i:] -= inverse[:, :1] * (w[i] - choose(i, w, pivots)) / pivots[i]
    return w


def test_the_peers_take_their_papers_steps(monkeypatch):
    monkeypatch.setattr(peers, "BLOCK", 8)
    rng, kept = np.random.default_rng(0), {}
    x, w = rng.normal(size=(99, 16)) @ rng.normal(size=(16, 16)), rng.normal(size=(16, 5))
    gram = x.T @ x

    def keeping(run, axis):
        def choose(i, w, pivots):
            if i % run == 0:
                scores = (w**2 / pivots)[i : i + run]
                kept[run] = scores > np.median(scores, axis)
            return w[i] * kept[run][i % run]

        return choose

    found = peers.sparse_gpt_2_of_4(w, gram), peers.sparse_gpt(w, gram, 0.5)
    for each, choose in zip(found, (keeping(4, 0), keeping(8, None)), strict=True):
        assert_allclose(each, by_the_papers(w, gram, choose), atol=1e-3)
    order, nearest = np.argsort(-np.diag(gram)), peers.rounding_for(w, 3)
    wanted = by_the_papers(w[order], gram[order][:, order], lambda i, w, _: np.array(nearest(w[i])))
    assert_allclose(peers.gptq(w, gram, 3)[order], wanted, atol=1e-3)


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


def test_a_tiny_comparison(capsys):
    assert documented("python -m experiments.one_shot distilgpt2")
    rows = np.random.default_rng(0).integers(50, size=(2, 16, 33))
    batches, scored = ([(x[:, :-1], x[:, 1:])] for x in rows)
    problem = problems.Problem(gpt2.logits, gpt2.drawn(1, 64, 50, 0.2), "up|down", batches, scored)
    compare(problem, ["2:4"], METHODS)
    found = dict(re.findall(r"2:4 (\w+): .* divergence ([\d.]+)", capsys.readouterr().out))
    assert found.keys() == set(METHODS) and float(found["compress"]) < float(found["plain"])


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
