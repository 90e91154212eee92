import re

import pytest

from experiments.llm import memory, picture, sizes
from experiments.llm.__main__ import main
from tests.documentation import documented
from tests.llm.checkpoints import tiny_llama

SMALL = "--tokens", "4096", "--rows", "2", "--threads", "1", "--folder"


@pytest.mark.filterwarnings("ignore")  # PyTorch's tools have many
@pytest.mark.usefixtures("data_folder")
def test_a_tiny_comparison(checkpoint, tmp_path, capsys):
    pytest.importorskip("llmcompressor")
    assert documented("python -m experiments.llm HuggingFaceTB/SmolLM2-135M q4_0 int4")
    methods = "llm-compressor", "adaprox"  # auto-round knows no made-up tokenizer
    main([str(checkpoint("smollm")), "int4", "--methods", *methods, *SMALL, str(tmp_path)])
    rows = re.findall(r"(\S+) \| (\S+) \| .* mean ([\d.]+)", capsys.readouterr().out)
    found = {(kind, method): float(mean) for kind, method, mean in rows}
    assert 0 < found["int4", "adaprox"] < found["int4", "llm-compressor"]


@pytest.mark.usefixtures("data_folder", "llama_cpp")
def test_at_the_size_of_a_file_of_llama_cpp_ours_is_closer(checkpoint, tmp_path, capsys):
    assert documented("python -m experiments.llm.sizes gpt2 iq3_xxs iq3_xs")
    sizes.main([str(checkpoint("smollm")), "q4_0", "--types", "q4_0", *SMALL, str(tmp_path)])
    [(ratio, speed)] = re.findall(r"`q4_0` \|.*\| ([\d.]+) \| ([\d.]+) \|", capsys.readouterr().out)
    assert 0 < float(ratio) < 1 < float(speed)


def test_the_picture_has_both_models(tmp_path):
    assert documented("python -m experiments.llm.picture")
    picture.main(["--out", str(tmp_path / "sizes.png")])
    assert (tmp_path / "sizes.png").exists() and all(len(x) > 18 for x in picture.files())


def test_the_random_llama_is_quantised(tmp_path, capsys):
    assert documented("python -m experiments.llm.memory")
    memory.main(["--like", str(tiny_llama(tmp_path / "tiny")), "--layers", "1", "--width", "64"])
    assert re.search(r"peak [\d.]+ GB", capsys.readouterr().out)
