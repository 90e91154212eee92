"""Settings shared by the tests and the docstring examples, and the two tiers of tests."""

import gc
import os
from pathlib import Path

import hypothesis
import jax
import pytest

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")

# Each core has a worker already, and BLAS's own threads would spin while they wait for one.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share a GPU

collect_ignore = ["adaprox/compression/export"]  # it needs an extra; its tests run its example

GIVEN_XLA_FLAGS = os.environ.get("XLA_FLAGS", "")


def set_jax_option(option, value):
    """Here, and in the processes that a test starts."""
    jax.config.update(option, value)
    os.environ[option.upper()] = str(value)


def choose_compiler(is_optimized):
    """XLA as users run it, or as it compiles fastest."""
    set_jax_option("jax_disable_most_optimizations", not is_optimized)
    if jax.__version_info__ < (0, 11):
        # Its older code generator takes a third of the time. The first flag has XLA read the
        # variable again at each compilation, if it is there at the first.
        emitters = f"--xla_cpu_use_fusion_emitters={str(is_optimized).lower()}"
        os.environ["XLA_FLAGS"] = f"{GIVEN_XLA_FLAGS} --xla_flags_reset=true {emitters}"


# The tests spend their time compiling, so their processes share what any of them has compiled.
set_jax_option("jax_compilation_cache_dir", str(Path(__file__).with_name(".cache") / "jax"))
set_jax_option("jax_persistent_cache_min_compile_time_secs", 0)
choose_compiler(is_optimized=False)


def pytest_addoption(parser):
    parser.addoption(
        "--tier",
        choices=["quick", "rest", "all"],
        help="by default quick, or all if files or markers are named",
    )


def has(item, marker):
    return item.get_closest_marker(marker) is not None


def tier_of(item):
    return "quick" if has(item, "quick") and not has(item, "slow") else "rest"


def pytest_itemcollected(item):
    if isinstance(item, pytest.DoctestItem):  # a docstring cannot carry a marker
        item.add_marker("quick")
        item.add_marker("integration")


def pytest_collection_modifyitems(config, items):
    gc.freeze()  # or each collection would walk through all that was imported
    is_named = config.option.file_or_dir or config.option.markexpr
    tier = config.option.tier or ("all" if is_named else "quick")
    chosen = [item for item in items if tier in ("all", tier_of(item))]
    config.hook.pytest_deselected(items=list(set(items) - set(chosen)))
    # At the end, the longest would leave the other workers idle. Optimised tests come next, so
    # that they meet no function that was compiled the quick way.
    items[:] = sorted(chosen, key=lambda x: (not has(x, "longest"), not has(x, "optimized")))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """A fixture would come too late for what a module's fixtures compile."""
    choose_compiler(is_optimized=has(item, "optimized"))


@pytest.fixture(scope="module", autouse=True)
def forgetting_compiled_programs():
    """Each holds memory maps, and XLA crashes once a process has as many as Linux allows."""
    yield
    jax.clear_caches()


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
