"""The comparison of training in a set, at a tiny size."""

import re

import numpy as np
import pytest

from experiments.in_sets import straight_through
from experiments.in_sets.__main__ import main
from tests.documentation import documented

pytestmark = pytest.mark.usefixtures("data_folder")


def rows(capsys, command):
    main(command.split())
    pattern = r"(?m)^\w+ \| (\S+) \| (.+?) \| test loss ([\d.]+) .* zeros ([\d.]+)%"
    found = re.findall(pattern, capsys.readouterr().out)
    return {(name, method): (float(loss), float(zeros)) for name, method, loss, zeros in found}


@pytest.mark.parametrize(
    ("rounded", "levels"), [("by_largest", 15), ("by_range", 4), ("by_mean", 3)]
)
def test_a_rival_has_as_many_levels_as_ours(rounded, levels):
    w = np.float32(np.random.default_rng(0).normal(size=(4096, 1)))
    assert levels - 2 <= len(np.unique(getattr(straight_through, rounded)(w, (0,)))) <= levels


def test_every_method_learns_some_text(capsys):
    assert documented("python -m experiments.in_sets wikitext")
    tiny = "--steps 11 --seeds 1 --rates 0.01 --scored 16"
    found = rows(capsys, f"wikitext --optimizers adamw --sets ternary 2:4 {tiny}")
    assert len(found) == 6
    for (name, _), (loss, zeros) in found.items():
        assert loss < 4  # a uniform guess has 4.85
        assert zeros == 50 if name == "2:4" else 20 < zeros < 60


def test_minilm_under_muon(capsys):
    assert documented("python -m experiments.in_sets minilm")
    tiny = "--layers 1 --steps 2 --rates 3e-4 --scored 16"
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
