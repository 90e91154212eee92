import re

from experiments import resnet_pruning
from tests.documentation import documented


def test_half_the_channels_take_a_quarter_of_the_bytes(data_folder, capsys):
    assert documented("python -m experiments.resnet_pruning")
    resnet_pruning.main(["units", "--seeds", "1", "--steps", "4", "--scored", "50"])
    [found] = re.findall(r"accuracy [\d.]+%.*, ([\d.]+) to ([\d.]+) MB", capsys.readouterr().out)
    whole, small = map(float, found)
    assert small < 0.26 * whole
