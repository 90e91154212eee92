from experiments import default_estimators
from tests.documentation import documented


def test_the_default_is_as_good_as_ridge_on_a_real_table(data_folder, capsys):
    assert documented("python -m experiments.default_estimators")
    default_estimators.main(["concrete"])
    assert "holds ≤ 1.03" in capsys.readouterr().out
