import re

import jax
import pytest

from tests.documentation import documented

pytest.importorskip("jax2onnx")
pytest.importorskip("skimage")
pytest.importorskip("torch_pruning")

from experiments.runtime import __main__ as runtime
from experiments.units import __main__ as units

pytestmark = pytest.mark.usefixtures("data_folder")
TINY = "--models", "resnet18", "--depth", "1", "--batches", "1", "--pixels", "32"


@pytest.mark.filterwarnings("ignore:::onnxruntime")
def test_a_stage_of_resnet_is_nearer_the_dense_one_than_the_runtime_s_quantiser_leaves_it(capsys):
    assert all(documented(f"python -m experiments.runtime {x}") for x in ("speed", "error"))
    runtime.main(["error", *TINY])
    tables = capsys.readouterr().out.split("a scale for each")[1:]
    errors = [list(map(float, re.findall(r"error (.*)", table))) for table in tables]
    assert len(errors) == 2 and all(ours < min(theirs) for ours, *theirs in errors)


def test_a_stage_of_resnet_at_half_its_units_is_timed(capsys):
    runtime.main(["speed", *TINY, "--rounds", "1"])
    assert re.findall(r"(?m)^(.*): .* times as fast", capsys.readouterr().out) == [
        "dense",
        "half",
        "half, int8",
    ]


def test_a_layer_of_minilm_takes_its_texts():
    problem = runtime.PROBLEMS["minilm"](runtime.Sizes(1, 1, 8, 32))
    assert jax.eval_shape(problem.apply, problem.params, problem.other).shape == (16, 384)


def test_torch_pruning_leaves_as_many_weights_as_shrink(capsys):
    assert all(documented(f"python -m experiments.units {x}") for x in units.TASKS)
    units.main(["resnet18", "--depth", "1", "--steps", "2", "--scored", "32"])
    sizes = re.findall(r"([\d,]+) weights", capsys.readouterr().out)
    assert len(sizes) == 4 and len(set(sizes)) == 1
