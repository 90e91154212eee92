import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from experiments import worked_examples as examples

pytestmark = pytest.mark.usefixtures("x64")
DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.optimized
@pytest.mark.parametrize(("name", "loss"), [("adagrad", 10_000), ("ogd", 875_865)])
def test_unit_vectors(name, loss):
    losses = examples.unit_vector_losses(name, 1.0, 10_000, examples.cycles(10_000))
    assert round(float(losses.sum())) == loss


def test_only_the_full_metric_is_blind_to_a_rotation():
    assert_allclose(examples.rotated_loss(adaprox.full_matrix_adagrad, 8), 8, atol=1e-6)
    assert examples.rotated_loss(adaprox.adagrad, 8) > 2 * 8


def test_no_learning_rate_saves_ogd_from_a_stalling_adversary():
    for rate in 1.0, 10.0:
        assert 1000 < examples.stalled_loss("ogd", rate, d=100, epsilon=0.05) < 2000
    assert examples.stalled_loss("adagrad", 1.0, d=100, epsilon=0.05) == 100


def test_under_a_power_law_adagrad_pays_log_d_and_ogd_pays_root_d():
    sizes, rounds = examples.DIMENSIONS[:4], examples.QUICK.power_law_rounds
    adagrad, ogd = (
        np.array([examples.power_law_regret(name, 2.0, d, rounds) for d in sizes])
        for name in ("adagrad", "ogd")
    )
    harmonic = np.cumsum(1 / np.arange(1, 65))[sizes - 1]
    assert np.ptp(np.log(adagrad / harmonic)) < 0.1 < np.ptp(np.log(ogd / harmonic))
    assert_allclose(examples.growth_rate(sizes, ogd), 0.5, atol=0.05)


def test_dual_averaging_settles_at_zero_where_mirror_descent_swings():
    assert_array_equal(examples.swings(adaprox.ogd), [2.625, -2.625] * 8)
    dual = examples.swings(adaprox.rda)
    assert_array_equal(dual[:4], [2.625, -2.125, 2.125, -1.625])
    assert dual[10] != 0 and not dual[11:].any()


@pytest.mark.parametrize("alpha", [0.0, 0.25, 0.5, 0.75, 1.0])
def test_the_regret_of_adaptive_ogd_grows_as_the_curvature_predicts(alpha):
    curve, bound = examples.curvature_regret(alpha, examples.QUICK.curvature_rounds)
    assert (curve <= bound).all()
    for rounds, values in map(examples.last_decade, (curve, bound)):
        if alpha == 0:
            slopes = np.diff(values) / np.diff(np.log(rounds))
            assert_allclose(slopes, slopes.mean(), rtol=0.01)
        else:
            assert_allclose(examples.growth_rate(rounds, values), min(alpha, 0.5), atol=0.05)


def test_the_documented_command_draws_the_documented_plots(tmp_path, monkeypatch, capsys):
    page = (DOCS / "regret.md").read_text(encoding="utf-8")
    (command,) = re.findall(r"```sh\n(.*)\n```", page)
    _, script, *arguments = shlex.split(command)
    assert (DOCS.parent / script).samefile(examples.__file__)
    monkeypatch.chdir(tmp_path)
    examples.main([*arguments, "--quick"])
    drawn = {f"img/{path.name}" for path in tmp_path.rglob("*.png")}
    assert drawn == set(re.findall(r"img/\w+\.png", page))
    assert "±2.625" in capsys.readouterr().out
