"""Vowpal Wabbit's text: `label weight 'tag |namespace:scale feature:value ... |namespace ...`."""

import math
import zlib
from array import array
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from reprlib import repr as brief
from typing import Literal, Self

import numpy as np
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.core.schema import Schema
from adaprox.data.cells import Column, as_cells
from adaprox.data.data_keys import Encoding, File, Frame, HashBits
from adaprox.data.files import empty_file, find_encoding, skipped_note, text_lines
from adaprox.data.readers.arrays import first_non_finite_row
from adaprox.data.readers.formats import binary_format
from adaprox.data.records import Records, join


class VowpalReader(Schema):
    """Each `namespace^feature` that training had is a column."""

    kind: Literal["vowpal"] = "vowpal"
    names: tuple[str, ...] = ()
    hash_bits: HashBits | None = None
    encoding: Encoding | None = None

    @property
    def width(self) -> int:
        return 2**self.hash_bits if self.hash_bits else len(self.names)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def feature_name(self, position: int) -> str:
        return f"hash {position}" if self.hash_bits else self.names[position]

    def read(self, file: File, every_row: bool = False) -> Records:
        return self._sized(self._parse(file, self._positions.get))

    def grown(self, files: Sequence[File]) -> tuple[Self, Records]:
        """The files' rows, and the reader that knows their features too."""
        positions = dict(self._positions)
        parts = [
            self._parse(x, lambda name: positions.setdefault(name, len(positions))) for x in files
        ]
        reader = type(self)(
            names=tuple(positions), hash_bits=self.hash_bits, encoding=self.encoding
        )
        if not reader.width:
            raise InputError(f"{files[0]}: no row has a feature")
        return reader, join(list(map(reader._sized, parts)))

    def _sized(self, records: Records) -> Records:
        assert isinstance(records.inputs, sparse.csr_array)
        records.inputs.resize((records.rows, self.width))
        return records

    def _parse(self, file: File, column_of: Callable[[str], int | None]) -> Records:
        if isinstance(file, Frame) or binary_format(file):
            raise InputError(f"{file}: the model reads only Vowpal Wabbit's text")
        mask = self.width - 1 if self.hash_bits else None
        values, indices, ends = array("f"), array("i"), array("i", [0])
        heads, lines, blanks = [], [], []
        for number, line in enumerate(text_lines(file, find_encoding(file, self.encoding)), 1):
            if not line.strip():
                blanks.append(number)
                continue
            try:
                head, *spaces = line.split("|")
                if not spaces:
                    raise ValueError("it has no `|`, after which Vowpal Wabbit's features stand")
                heads.append(_label_and_weight(head))
                for name, value in _features(spaces):
                    column = column_of(name) if mask is None else zlib.crc32(name.encode()) & mask
                    if column is not None:
                        indices.append(column)
                        values.append(value)
            except ValueError as error:
                raise InputError(f"{file}, line {number}: {error}") from None
            lines.append(number)
            ends.append(len(values))
        if not lines:
            raise empty_file(file)
        shape = len(lines), max(indices, default=0) + 1
        matrix = sparse.csr_array(tuple(map(np.array, (values, indices, ends))), shape)
        matrix.sum_duplicates()
        names, weights = (as_cells(each) for each in zip(*heads, strict=True))
        labels = Column(names, str(file), np.array(lines), holds_lists=True)
        if (row := first_non_finite_row(matrix)) is not None:
            raise InputError(f"{labels.place(row)}: a value is too large for float32")
        return Records(
            str(file),
            matrix,
            labels,
            notes=(f"{Path(file).name}: Vowpal Wabbit's text",),
            weights=Column(weights, str(file), labels.lines),
            doubts=tuple(skipped_note(file, [n for n in blanks if n < lines[-1]])),
        )


def _label_and_weight(head: str) -> tuple[str, str]:
    words = head.split()
    if words and (words[-1].startswith("'") or not head[-1].isspace()):
        words.pop()  # the tag
    if any(":" in word for word in words) or words[:1] == ["shared"]:
        raise ValueError("labels with costs, as for --csoaa or --cb, are not read")
    if len(words) > 3 or (len(words) == 3 and _number(words[2])):
        raise ValueError("only a label, a weight and a tag may come before the first `|`")
    label, weight = [*words, *["", "1"][len(words) :]][:2]
    return label, weight


def _features(spaces: list[str]) -> Iterator[tuple[str, float]]:
    for space in spaces:
        words, prefix, scale = space.split(), "", 1.0
        if words and not space[0].isspace():
            name, _, given = words.pop(0).partition(":")
            prefix, scale = f"{name}^", _number(given) if given else 1.0
        for word in words:
            name, colon, given = word.partition(":")
            yield prefix + name, scale * _number(given) if colon else scale


def _number(text: str) -> float:
    try:
        if "_" not in text and math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ValueError(f"{brief(text)} is not a finite number")
