"""The formats that `quantized` knows by name."""

import re

from adaprox.formats import ggml
from adaprox.formats.evenly_spaced import EvenlySpaced
from adaprox.formats.format import Format
from adaprox.formats.integers import INT4, INT8
from adaprox.formats.mxfp4 import MXFP4
from adaprox.formats.nf4 import NF4

FORMATS: dict[str, Format] = {x.name: x for x in (*ggml.TYPES, MXFP4, INT4, INT8, NF4)}


def format_named(name: str) -> Format:
    """In any letter case. The formats of `quantized(bits)` have names too, for packed files."""
    if found := re.fullmatch(r"(a?)symmetric([2-9]|[1-9]\d|1\d\d|2[0-4]\d|25[0-6])", name):
        return EvenlySpaced(int(found[2]), symmetric=not found[1])
    if name.lower() not in FORMATS:
        raise ValueError(f"there is no format {name!r}; the formats are {', '.join(FORMATS)}")
    return FORMATS[name.lower()]


def formats_for(inputs: int) -> list[str]:
    """Those whose groups fit a kernel with so many inputs."""
    return [name for name, each in FORMATS.items() if inputs % (each.group_size or 1) == 0]
