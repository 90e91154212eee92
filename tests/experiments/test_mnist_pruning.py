import re

import pytest

from experiments import mnist_pruning
from tests.documentation import documented


@pytest.mark.optimized
def test_a_tenth_of_the_weights_come_within_a_point_of_all_of_them(data_folder, capsys):
    assert documented("python -m experiments.mnist_pruning")
    mnist_pruning.main(["dense", "top_k", "--seeds", "1", "--steps", "1000"])
    found = re.findall(r"accuracy ([\d.]+)%.* zeros ([\d.]+)%", capsys.readouterr().out)
    (dense, _), (pruned, zeros) = (map(float, row) for row in found)
    assert zeros == 90 and pruned > dense - 1 > 96
