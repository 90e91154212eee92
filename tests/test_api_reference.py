"""The API reference leaves no exported name out."""

import re
from pathlib import Path

import adaprox


def test_every_export_has_an_entry():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    entries = re.findall(r"(?m)^::: adaprox\.(\w+)$", page)
    assert sorted(entries) == sorted([*adaprox.__all__, "runner", "sklearn"])
