import re

import pytest

from experiments.llm.__main__ import main
from tests.documentation import documented


@pytest.mark.filterwarnings("ignore")  # PyTorch's tools have many
@pytest.mark.usefixtures("data_folder", "llama_cpp")
def test_a_tiny_comparison(checkpoint, tmp_path, capsys):
    pytest.importorskip("llmcompressor")
    assert documented("python -m experiments.llm HuggingFaceTB/SmolLM2-135M q4_0 iq4_nl int4")
    methods = "llama.cpp", "llm-compressor", "adaprox"  # auto-round knows no made-up tokenizer
    sizes = "--tokens", "4096", "--rows", "2", "--threads", "1", "--folder", str(tmp_path)
    main([str(checkpoint("smollm")), "q4_0", "int4", "--methods", *methods, *sizes])
    rows = re.findall(r"(\S+) \| (\S+) \| .* mean ([\d.]+)", capsys.readouterr().out)
    found = {(kind, method): float(mean) for kind, method, mean in rows}
    assert 0 < found["q4_0", "adaprox"] < found["q4_0", "llama.cpp"]
    assert 0 < found["int4", "adaprox"] < found["int4", "llm-compressor"]
