"""The comparison with scikit-learn, on one small file."""

import pytest

from experiments import default_command
from tests.documentation import documented


@pytest.mark.usefixtures("in_one_process")
def test_concrete_is_fitted_as_well_as_by_ridge_regression(data_folder, tmp_path, capsys):
    assert documented("python -m experiments.default_command")
    default_command.main(["concrete", "--data", str(data_folder), "--work", str(tmp_path)])
    assert "(holds ≤ 1.03)" in capsys.readouterr().out
