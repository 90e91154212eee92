import re

import pytest

from tests.documentation import documented

pytest.importorskip("jax2onnx")
pytest.importorskip("skimage")
pytest.importorskip("torch_pruning")

from experiments.runtime import __main__ as runtime
from experiments.units import __main__ as units

pytestmark = [pytest.mark.usefixtures("data_folder"), pytest.mark.optimized]


@pytest.mark.filterwarnings("ignore:::onnxruntime")
def test_a_stage_of_resnet_is_nearer_the_dense_one_than_the_runtime_s_quantiser_leaves_it(capsys):
    assert all(documented(f"python -m experiments.runtime {x}") for x in ("speed", "error"))
    runtime.main(
        ["error", "--models", "resnet18", "--depth", "1", "--batches", "1", "--pixels", "32"]
    )
    tables = capsys.readouterr().out.split("a scale for each")[1:]
    errors = [list(map(float, re.findall(r"error (.*)", table))) for table in tables]
    assert len(errors) == 2 and all(ours < min(theirs) for ours, *theirs in errors)


def test_a_layer_of_minilm_at_half_its_units_is_timed(capsys):
    runtime.main(["speed", "--models", "minilm", "--depth", "1", "--batches", "1", "--rounds", "1"])
    dense, half, *quantized = map(float, re.findall(r"([\d.]+) MB", capsys.readouterr().out))
    assert len(quantized) == 2 and max(quantized) < half / 3 < dense / 3


def test_torch_pruning_leaves_as_many_weights_as_shrink(capsys):
    assert all(documented(f"python -m experiments.units {x}") for x in units.TASKS)
    units.main(["resnet18", "--depth", "1", "--steps", "2", "--scored", "32"])
    sizes = re.findall(r"([\d,]+) weights", capsys.readouterr().out)
    assert len(sizes) == 4 and len(set(sizes)) == 1
