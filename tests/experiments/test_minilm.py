"""MiniLM's weights are downloaded from the Hugging Face hub."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments import minilm, minilm_pruning
from tests.documentation import documented

pytestmark = pytest.mark.usefixtures("data_folder")


def test_the_encoder_gives_the_published_similarities():
    """The first example of the Sentence Transformers manual."""
    texts = ["The weather is lovely today.", "It's so sunny outside!", "He drove to the stadium."]
    vectors = minilm.Encoder().apply({"params": minilm.pretrained()}, minilm.tokenize(texts, 16))
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    assert_allclose((units @ units.T)[np.triu_indices(3, 1)], [0.6660, 0.1046, 0.1411], atol=1e-4)


def test_a_tiny_fine_tune(capsys):
    """The rivals prune at every tenth step."""
    assert documented("python -m experiments.minilm_pruning")
    command = "--layers 1 --steps 11 --scored 16 --rates 5e-4 --shares 0.1 --strengths 1e-2"
    minilm_pruning.main(command.split())
    pattern = r"(?m)^(\w+) .* accuracy [\d.]+%, zeros ([\d.]+)%, changed ([\d.]+)%"
    printed = capsys.readouterr().out
    found = {name: list(map(float, x)) for name, *x in re.findall(pattern, printed)}
    assert found["budget"][0] == found["magnitude"][0] == 90
    assert 0 < found["few_changes"][1] < 60 < found["dense"][1]
    pattern = r"(?m)^units 0.5: .*% once shrunk, ([\d.]+) to ([\d.]+) MB"
    [(whole, small)] = np.array(re.findall(pattern, printed), float)
    assert small < 0.51 * whole
