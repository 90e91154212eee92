"""The API reference leaves no exported name out."""

import re
from pathlib import Path

import adaprox


def test_every_export_has_an_entry():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    assert sorted(re.findall(r"(?m)^::: adaprox\.(\w+)$", page)) == sorted(adaprox.__all__)
