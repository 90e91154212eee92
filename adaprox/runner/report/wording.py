"""Wording that the table and the plots share."""

from collections.abc import Iterable
from typing import Any

from adaprox.runner.settings import Setting


def printable(text: str) -> str:
    """`text`, with control characters spelt out so that they cannot drive a terminal."""
    return "".join(
        c if c.isprintable() or (c.isspace() and c > "\x9f") else ascii(c)[1:-1] for c in text
    )


def describe(setting: Setting, keys: Iterable[str]) -> str:
    values = dict(setting.values)
    return " ".join(
        f"{key.rpartition('.')[2]}={_short(values[key])}" for key in keys if key in values
    )


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value).lower()
