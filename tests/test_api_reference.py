"""The API reference leaves no exported name out, and each has an example."""

import inspect
import re
from pathlib import Path

import pytest

import adaprox
import adaprox.runner
import adaprox.sklearn

pytestmark = pytest.mark.quick


def exports(module):
    for value in (getattr(module, name) for name in module.__all__):
        yield from exports(value) if inspect.ismodule(value) else [value]


def test_every_export_has_an_entry():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    entries = re.findall(r"(?m)^::: adaprox\.(\w+)$", page)
    assert sorted(entries) == sorted([*adaprox.__all__, "llm", "runner", "sklearn"])


@pytest.mark.parametrize("package", [adaprox, adaprox.runner, adaprox.sklearn])
def test_every_export_has_an_example(package):
    assert not [value for value in exports(package) if ">>>" not in (value.__doc__ or "")]
