"""One computation of means and deviations, beside exact fractions; and each way into it."""

import statistics

import numpy as np
import pytest
from sklearn.metrics import r2_score

from adaprox.cli.main import main
from adaprox.data.features.moments import ColumnMoments
from adaprox.data.features.scaling import MatrixMoments
from adaprox.runner import InputError, load_model

pytestmark = [pytest.mark.quick, pytest.mark.integration]


@pytest.mark.parametrize("offset", [1.7e9, 0, -1e12])
def test_blocks_give_the_exact_mean_and_deviation(offset):
    rng = np.random.default_rng(0)
    matrix = (offset + rng.normal(size=(300, 3))) * (rng.random((300, 3)) < [1, 0.6, 0.05])
    moments = MatrixMoments()
    for block in np.split(matrix, [1, 40]):
        moments.add(block)
    exact = [[f(x.tolist()) for x in matrix.T] for f in (statistics.mean, statistics.pstdev)]
    np.testing.assert_allclose(moments.nonzeros.summary(moments.rows), exact, rtol=1e-12)


def test_a_column_that_is_constant_up_to_rounding_has_no_deviation():
    assert ColumnMoments().add(np.full(5000, 0.3)).of_first() == (0.3, 0)
    assert ColumnMoments().add(np.array([0.3, 0.1 + 0.2] * 9)).of_first()[1] == 0


def test_squares_that_overflow_are_named():
    with pytest.raises(InputError, match="too large to be squared"):
        ColumnMoments().add(np.array([1e200, -1e200])).of_first()


LINES = {"csv": "{x},{y}", "svm": "{y} 1:{x}", "tabs.svm": "{y}\t1:{x}", "vw": "{y} | t:{x}"}


@pytest.mark.parametrize(
    ("kind", "keys"),
    [*((kind, []) for kind in [*LINES, "npz"]), *((kind, ["stream=true"]) for kind in LINES)],
)
def test_the_command_learns_from_unix_times(kind, keys, tmp_path):
    order = np.random.default_rng(0).permutation(120)
    x, y, path = 1.7e9 + order, order / 40, tmp_path / f"times.{kind}"
    if kind == "npz":
        np.savez(path, X=x[:, None], y=y)
    else:
        lines = [LINES[kind].format(x=int(a), y=b) for a, b in zip(x, y, strict=True)]
        path.write_text("time,y\n" * (kind == "csv") + "\n".join(lines) + "\n")
    config = tmp_path / "sweep.yaml"
    config.write_text(
        f"data: {{train: {path.name}, scale: true{', label: y' * (kind == 'csv')}}}\n"
        "loss: squared\npasses: 5\nplots: []\nalgorithms: [{name: adagrad, learning_rate: 0.5}]\n"
    )
    assert main(["run", str(config), *keys, "--out", str(tmp_path / "run")]) == 0
    assert r2_score(y, load_model(tmp_path / "run").predict(path)) > 0.9999
