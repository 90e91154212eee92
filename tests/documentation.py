"""The code blocks of the README and the docs."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


class Block(NamedTuple):
    language: str
    title: str  # the file that a reader saves it as, if any
    text: str


def blocks(page):
    pattern = r'(?ms)^```(\w*)(?: title="(.*?)")?\n(.*?)^```$'
    return [Block(*found) for found in re.findall(pattern, page.read_text(encoding="utf-8"))]


def documented(command):
    """Whether this line stands in a shell block."""
    return any(command in block.text.splitlines() for page in PAGES for block in blocks(page))
