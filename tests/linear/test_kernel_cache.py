"""Compiled code never comes from another version, and a cache that fails stops nothing."""

import importlib.util
import os
import sys

import numba
import pytest
from numba.core import caching

from adaprox.core.system.numba_cache import CachedKernel

pytestmark = [pytest.mark.quick, pytest.mark.integration]

SOURCE = "def scaled(x):\n    return {} * x\n"


@pytest.fixture
def compile_with(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def compiled(factor):
        path = tmp_path / "formula.py"
        path.write_text(SOURCE.format(factor))
        os.utime(path, (0, 0))  # so that Numba's own stamp does not tell the versions apart
        spec = importlib.util.spec_from_file_location("formula", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "formula", module)
        spec.loader.exec_module(module)
        return CachedKernel(module.scaled, (numba.int64,)).load()

    return compiled


def test_each_version_has_its_own_code(compile_with):
    first, second, again = map(compile_with, (2, 3, 2))
    assert (first(1), second(1), again(1)) == (2, 3, 2)
    assert again.stats.cache_hits and not second.stats.cache_hits


def test_a_failed_write_or_a_damaged_file_only_costs_a_compilation(
    compile_with, tmp_path, monkeypatch
):
    def full(*_):
        raise OSError("no space left on the device")

    compile_with(2)
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", full)
        assert compile_with(3)(1) == 3
    assert compile_with(3)(1) == 3
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(b"cut")
    assert compile_with(2)(1) == 2


def test_it_runs_with_no_writable_folder(compile_with, monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    assert compile_with(5)(1) == 5
