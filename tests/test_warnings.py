"""A dependency's own deprecation fails no test, and ours does."""

import warnings

import pytest


def deprecated_call_in(module):
    warnings.warn_explicit("old", DeprecationWarning, "file.py", 1, module)


def test_whose_deprecation_it_is():
    with warnings.catch_warnings(record=True) as shown:
        deprecated_call_in("orbax.checkpoint")
    assert len(shown) == 1
    with pytest.raises(DeprecationWarning):
        deprecated_call_in("adaprox.lazy.table")
