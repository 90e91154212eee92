"""A short run of the Reuters example."""

import re

from experiments import flax_embedding_bag
from tests.documentation import documented


def test_lazy_training_gives_the_dense_weights(data_folder, capsys):
    assert documented("python -m experiments.flax_embedding_bag")
    command = "--epochs 1 --examples 1000 --hash-bits 14 --rates 1 --strengths 1e-4"
    flax_embedding_bag.main(command.split())
    printed = capsys.readouterr().out
    lazy, dense = re.findall(r"test micro-F1 ([\d.]+)%, ([\d,]+) of", printed)
    assert lazy == dense
    assert float(lazy[0]) > 50
    assert 0 < int(lazy[1].replace(",", "")) < 10_000
    assert float(re.search(r"differ by at most (\S+)", printed)[1]) < 1e-5
