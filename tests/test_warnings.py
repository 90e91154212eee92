"""Users see no warning of ours, and a deprecated call fails a test only if our code makes it."""

import subprocess
import sys
import warnings

import pytest

pytestmark = [pytest.mark.quick, pytest.mark.integration]

A_STEP = """
import warnings, jax.numpy as jnp, optax
warnings.simplefilter("error")
import adaprox
x = jnp.ones((4, 4))
optimizer = adaprox.adamw(0.1, penalty=adaprox.l1(0.1), constraint=adaprox.n_of_m(2, 4))
optimizer.update(x, optimizer.init(x), x)
lazy = adaprox.lazy.adagrad(0.1)
lazy.update(lazy.init(x), jnp.array([1]), x[:1])
"""


def deprecated():
    warnings.warn("old", DeprecationWarning, stacklevel=2)


def call_from(module):
    exec("deprecated()", {"__name__": module, "deprecated": deprecated})


def test_a_first_step_warns_of_nothing():
    done = subprocess.run([sys.executable, "-c", A_STEP], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("module", ["adaprox.lazy.table", "experiments.minilm", "tests.registry"])
def test_our_deprecated_call_is_an_error(module):
    with pytest.raises(DeprecationWarning):
        call_from(module)


def test_a_dependency_s_is_only_shown():
    with warnings.catch_warnings(record=True) as shown:
        call_from("orbax.checkpoint")
    assert [str(warning.message) for warning in shown] == ["old"]
