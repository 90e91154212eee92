"""A few seconds of the fuzzer."""

import numpy as np
import pytest

from adaprox.cli.defaults import plan_for
from adaprox.core.errors import InputError
from adaprox.core.storage import read_archive
from adaprox.data.readers.arrays import read_npz
from adaprox.linear.sweep_task import LinearTask
from tests.cli import fuzz

pytestmark = pytest.mark.integration


@pytest.mark.parametrize("sample", fuzz.SAMPLES, ids=range(len(fuzz.SAMPLES)))
def test_the_samples_are_read_before_they_are_damaged(sample, tmp_path):
    (path := tmp_path / "sample").write_bytes(sample)
    plan = plan_for({"train": path}, [])
    encoder = LinearTask(plan.config, source=plan.source).problem.data.encoder
    assert encoder.read(path).shape[0] == len(fuzz.ROWS)


@pytest.mark.slow
def test_a_damaged_file_gives_features_or_one_line(tmp_path):
    assert {fuzz.attempt(seed, tmp_path) for seed in range(500)} == {True, False}


@pytest.mark.parametrize("read", [read_npz, read_archive])
def test_an_array_whose_header_is_left_open_is_refused(read, tmp_path):
    """It is long, so that its header is parsed before its checksum is."""
    np.savez(path := tmp_path / "open.npz", X=np.zeros((1000, 10)))
    path.write_bytes(path.read_bytes().replace(b"), }", b"),  "))
    with pytest.raises(InputError, match=r"open\.npz: .*(usable|damaged)"):
        read(path)
