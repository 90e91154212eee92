"""The comparison of training in a set, at a tiny size."""

import re

import pytest

from experiments.in_sets.__main__ import main
from tests.documentation import documented

pytestmark = pytest.mark.usefixtures("data_folder")


def rows(capsys, command):
    main(command.split())
    pattern = r"(?m)^\w+ \| (\S+) \| (.+?) \| test loss ([\d.]+) .* zeros ([\d.]+)%"
    found = re.findall(pattern, capsys.readouterr().out)
    return {(name, method): (float(loss), float(zeros)) for name, method, loss, zeros in found}


@pytest.mark.filterwarnings("ignore")
def test_ours_leads_the_peers_on_least_squares_and_each_peer_learns(capsys):
    pytest.importorskip("torchao")
    assert documented("python -m experiments.in_sets least-squares --peers PARQ QAT LSQ")
    found = rows(
        capsys, "least-squares --sets ternary 4-bit --seeds 1 --rates 0.03 --peers PARQ QAT LSQ"
    )
    for name in "ternary", "4-bit":
        peers = [found[name, peer][0] for peer in ("PARQ", "QAT", "LSQ")]
        assert found[name, "proximal"][0] < min(peers) and max(peers) < 10  # zeros have 11


def test_every_method_learns_some_text(capsys):
    assert documented("python -m experiments.in_sets wikitext --sets dense 2:4 tenth")
    tiny = "--steps 11 --seeds 1 --rates 0.01 --scored 16"
    found = rows(capsys, f"wikitext --optimizers adamw --sets ternary 2:4 {tiny}")
    assert len(found) == 6
    for (name, _), (loss, zeros) in found.items():
        assert loss < 4  # a uniform guess has 4.85
        assert zeros == 50 if name == "2:4" else 20 < zeros < 60


def test_minilm_under_muon(capsys):
    assert documented("python -m experiments.in_sets minilm --sets dense 2:4 tenth --seeds 1")
    tiny = "--layers 1 --steps 2 --seeds 1 --rates 3e-4 --scored 16"
    found = rows(capsys, f"minilm --optimizers muon --sets 4-bit {tiny}")
    assert len(found) == 2
    assert all(loss < 2.08 and 5 < zeros < 40 for loss, zeros in found.values())  # ln 8 by chance


def test_the_trial_of_latent_values(capsys):
    assert documented(
        "python -m experiments.in_sets wikitext --sets ternary --latents 1 --by-rate 1"
    )
    tiny = "--steps 10 --rates 0.01 --scored 16"
    main(f"wikitext --optimizers adamw --sets ternary --latents 0.01 {tiny}".split())
    losses = re.findall(r"(?:default|0\.01): ([\d.]+)", capsys.readouterr().out)
    assert len(set(losses)) == 2 and all(float(loss) < 4 for loss in losses)
