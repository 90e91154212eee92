"""Other libraries' private names stand in one file for each, and still mean what they meant."""

import re
import subprocess
import sys
from numbers import Real

import numba
import numpy as np
import pytest
from sklearn.linear_model import Ridge

from adaprox.core.system.numba_private_api import INLINED, LEAN
from adaprox.sklearn.private_api import Interval, StrOptions, check_parameters
from tests.documentation import ROOT

pytestmark = [pytest.mark.quick, pytest.mark.integration]

STORE = """
import socket, jax
from adaprox.core.system.jax_private_api import coordinator_store
assert coordinator_store() is None
with socket.create_server(("127.0.0.1", 0)) as free:
    address = f"127.0.0.1:{free.getsockname()[1]}"
jax.distributed.initialize(address, 1, 0, coordinator_bind_address=address)
coordinator_store().key_value_set_bytes("key", b"value")
assert coordinator_store().key_value_try_get_bytes("key") == b"value"
"""


def test_no_other_file_has_one():
    private = r"\b(jax|numba|sklearn)(\.\w+)*\._[a-z]|numba\.core|_nrt|_validate_params"
    sources = {path: path.read_text("utf-8") for path in (ROOT / "adaprox").rglob("*.py")}
    found = sorted(path.name for path, text in sources.items() if re.search(private, text))
    assert found == ["jax_private_api.py", "numba_private_api.py", "private_api.py"]


def test_jax_s_coordinator_stores_bytes():
    done = subprocess.run([sys.executable, "-c", STORE], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_numba_s_options_inline_a_helper_and_count_no_references():
    first = numba.njit(**LEAN, **INLINED)(lambda x: x[0])
    assert numba.njit(**LEAN)(lambda x: first(x) + 1)(np.ones(1)) == 2
    with pytest.raises(Exception, match="NRT"):
        numba.njit(**LEAN)(lambda: np.ones(1))()


def test_scikit_learn_s_check_names_the_parameter():
    constraints = {"alpha": [StrOptions({"auto"}), Interval(Real, 0, None, closed="left")]}
    check_parameters(Ridge("auto"), constraints)
    with pytest.raises(ValueError, match="'alpha' parameter of Ridge must be"):
        check_parameters(Ridge(-1), constraints)
