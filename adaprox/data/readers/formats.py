"""Telling a file's format from its first bytes, its name or its first lines."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from adaprox.core.errors import InputError
from adaprox.data.data_keys import Format
from adaprox.data.files import first_bytes
from adaprox.data.text import find_encoding, text_lines

_BINARY_FORMATS: dict[bytes, Format] = {
    rb"(?s)PK\x03\x04.{26}[\w.-]+\.npy": "npz",
    rb"PAR1[\0-\x08\x0e-\x1f]": "parquet",
    rb"\0\0[\x08\x09\x0b-\x0e][\x01-\x08]": "idx",
}
_UNREADABLE = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a zip archive or a spreadsheet",
    rb"\x93NUMPY": "a single NumPy array",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb'\s*\[\s*\{\s*"': "JSON with one array, not an object on each line",
    rb"(?i)(\s*+%.*+)*+\s*+@relation\s": "in Weka's ARFF format",
}
_VOWPAL_ROW = re.compile(r"\s*(([-+\d.,:e]+\s+){1,3}[^\s|]*\s*|'\S*\s*)?\|\S*\s+[^\s|]")
_LIBSVM_ROW = re.compile(r"\s*([^\s:]+\s+)?(qid|-?\d+):[^\s:,;|]*\s")


def binary_format(path: Path) -> Format | None:
    """The file's format, or None for text that its first bytes do not tell."""
    start = first_bytes(path, 2**16)
    for magic, found in _BINARY_FORMATS.items():
        if re.match(magic, start):
            return found
    if start.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")):  # UTF-16 or UTF-32
        start = start.replace(b"\0", b"")[2:]
    start = start.removeprefix(b"\xef\xbb\xbf")
    if re.match(rb'\s*\{\s*"', start):
        return "jsonl"
    for magic, what in _UNREADABLE.items():
        if re.match(magic, start):
            raise InputError(
                f"{path}: this is {what}; save the data as CSV, Parquet, JSON Lines, LIBSVM or .npz"
            )
    # Below a stray first line, which the reader will then name.
    is_named_so = {".jsonl", ".ndjson"} & {suffix.lower() for suffix in path.suffixes}
    return "jsonl" if is_named_so and re.search(rb'\n\{\s*"', start) else None


def find_format(path: Path, encoding: str | None) -> Format:
    if found := binary_format(path):
        return found
    suffixes = {suffix.lower() for suffix in path.suffixes}
    if suffixes & {".svm", ".libsvm", ".svmlight"}:
        return "libsvm"
    if suffixes & {".csv", ".tsv"}:
        return "csv"
    encoding = find_encoding(path, encoding)
    if ".vw" in suffixes or _looks_like_vowpal(text_lines(path, encoding)):
        return "vw"
    lines = text_lines(path, encoding)
    # A row with a label alone could be of either format, so it has no say.
    rows = (
        line for line in lines if re.match(r"\s*[^#\s]", line) and re.search(r":|\S\s+\S", line)
    )
    votes = [bool(_LIBSVM_ROW.match(row)) for row in islice(rows, 20)]
    return "libsvm" if votes and 2 * sum(votes) >= len(votes) else "csv"


def _looks_like_vowpal(text: Iterator[str]) -> bool:
    """A table may be parted by bars too, but has no `|namespace` and no `name:value`."""
    lines = list(islice(filter(str.strip, text), 20))
    if not lines or not all(map(_VOWPAL_ROW.match, lines)):
        return False
    has_signs = any(re.search(r"\s\S*\|[^\W\d]|\|.*\S:-?[\d.]+\s", line) for line in lines)
    return has_signs or all(line.count("|") == 1 for line in lines)
