"""Settings shared by the tests and the docstring examples."""

import os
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
