import re

import pytest

from experiments import resnet_pruning
from tests.documentation import documented


@pytest.mark.optimized
def test_half_the_channels_learn_and_take_a_quarter_of_the_bytes(data_folder, capsys):
    assert documented("python -m experiments.resnet_pruning")
    resnet_pruning.main(["units", "--seeds", "1", "--steps", "80", "--scored", "500"])
    [found] = re.findall(r"accuracy ([\d.]+)%.*, ([\d.]+) to ([\d.]+) MB", capsys.readouterr().out)
    accuracy, whole, small = map(float, found)
    assert accuracy > 80 and small < 0.26 * whole
