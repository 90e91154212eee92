import subprocess
import sys

import pytest
from pydantic import ValidationError

from adaprox.core.errors import InputError
from adaprox.data import DataConfig, load

pytestmark = [pytest.mark.quick, pytest.mark.integration]


@pytest.mark.parametrize(
    "keys",
    [
        {"name": "reuters", "topics": ["earn"], "kernel": {"centers": 3, "width": "1e-3"}},
        {"train": "a", "label": 2, "columns": {1: "text"}, "products": [[3, 4]], "header": False},
    ],
)
def test_round_trips_through_json(keys):
    config = DataConfig(**keys)
    assert DataConfig(**config.model_dump(mode="json", exclude_none=True)) == config


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "either `train`"),
        ({"train": "a", "name": "digits"}, "either `train`"),
        ({"train": "a", "test": "b", "holdout": 0.2}, "this has one"),
        ({"name": "mnist", "holdout": 0.2}, "this has one"),
        ({"name": "digits", "label": "y"}, "`label` goes with `train`"),
        ({"train": "a", "topics": 3}, "`topics` goes with"),
        ({"train": "a", "encoding": "zlib"}, "not a text encoding"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        DataConfig(**keys)


def test_paths_are_taken_from_the_folder(tmp_path):
    config = DataConfig(train="a.svm", test=tmp_path / "b.svm").relative_to(tmp_path / "configs")
    assert config.files() == [tmp_path / "configs/a.svm", tmp_path / "b.svm"]


def test_a_key_with_no_effect_is_refused(read):
    with pytest.raises(InputError, match="`bins` is for tables"):
        read("1 1:1\n0 2:1\n", bins=3)
    with pytest.raises(InputError, match="`hash_bits` is for LIBSVM files and tables"):
        load(DataConfig(name="digits", hash_bits=3))


def test_a_path_that_is_no_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="absent: No such file"):
        load(DataConfig(train=tmp_path / "absent"))
    with pytest.raises(InputError, match="not a regular file"):
        load(DataConfig(train=tmp_path))


def test_the_seed_fixes_the_holdout(read):
    content = "".join(f"{n % 2} 1:{n}\n" for n in range(1, 41))
    held = [read(content, holdout=0.25, seed=s).test.features.data.tolist() for s in (0, 0, 1)]
    assert held[0] == held[1] != held[2]
    with pytest.raises(InputError, match="too few rows"):
        read(content, holdout=0.01)


def test_heavy_packages_are_imported_only_when_needed():
    code = "import sys, adaprox.data; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"sklearn", "numba", "pooch"} & set(modules)
