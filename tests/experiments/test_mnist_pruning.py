import re

from experiments import mnist_pruning
from tests.documentation import documented


def test_a_tenth_of_the_weights_learn_the_digits(data_folder, capsys):
    assert documented("python -m experiments.mnist_pruning")
    mnist_pruning.main(["top_k", "--seeds", "1", "--steps", "100"])
    [found] = re.findall(r"accuracy ([\d.]+)%.* zeros ([\d.]+)%", capsys.readouterr().out)
    accuracy, zeros = map(float, found)
    assert zeros == 90 and accuracy > 85
