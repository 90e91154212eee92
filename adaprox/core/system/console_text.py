"""Text that is safe to print."""

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def printable(text: str) -> str:
    """`text`, with control characters spelt out so that they cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(
        c if c.isprintable() or (c.isspace() and c > "\x9f") else ascii(c)[1:-1] for c in text
    )


@contextmanager
def escaping_output() -> Iterator[None]:
    """Standard output spells out what its encoding lacks, as standard error always does."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper) or stream.encoding.lower().startswith("utf"):
        yield
        return
    before = stream.errors
    stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        stream.reconfigure(errors=before)
