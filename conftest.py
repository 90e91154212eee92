"""Settings shared by the tests and the docstring examples."""

import gc
import os
import time
from collections import Counter
from pathlib import Path

import hypothesis
import jax
import pytest

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")

# The tests spend their time compiling small programs, not running them.
jax.config.update("jax_disable_most_optimizations", True)

# In seconds since 1970. Every test runs its first case; the others are skipped once it has passed.
DEADLINE = float(os.environ.get("ADAPROX_TEST_DEADLINE", "inf"))
IS_FURTHER_CASE = pytest.StashKey[bool]()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    gc.freeze()  # or each collection would walk through all that was imported
    if float("inf") == DEADLINE:
        return
    seen, rounds = Counter(), {}
    for item in items:
        test = item.nodeid.partition("[")[0]
        item.stash[IS_FURTHER_CASE] = seen[test] > 0
        rounds[item] = seen[test] and 1 + seen[test] % 3  # so that a cut thins all tests alike
        seen[test] += 1
    items.sort(key=rounds.get)


def pytest_runtest_setup(item):
    if item.stash.get(IS_FURTHER_CASE, False) and time.time() > DEADLINE:
        pytest.skip("ADAPROX_TEST_DEADLINE has passed")


@pytest.fixture
def optimized():
    """Compile as users do, for tests that run long loops or depend on rounding."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real data sets."""
    folder = os.environ.get("ADAPROX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("ADAPROX_DATA does not name a folder of data sets")
    return Path(folder)
