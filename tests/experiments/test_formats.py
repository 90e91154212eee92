"""The comparison with llama.cpp's quantiser, on a few outputs of one layer."""

import re
import shutil

import pytest

from experiments.formats import main
from tests.documentation import documented


@pytest.mark.skipif(not shutil.which("llama-quantize"), reason="llama.cpp is not installed")
def test_no_type_has_more_error_than_llama_cpp_leaves(capsys):
    assert documented("python -m experiments.formats")
    main(["--layers", "1", "--outputs", "8", "iq4_xs", "q4_k", "mxfp4"])
    assert len(re.findall("holds", capsys.readouterr().out)) == 3
