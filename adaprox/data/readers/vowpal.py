"""Vowpal Wabbit's text: `label weight 'tag |namespace:scale feature:value ... |namespace ...`."""

import itertools
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from reprlib import repr as brief
from typing import Literal, Self, TypeAlias

import numpy as np
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.core.schema import Schema
from adaprox.core.system.threads import on_all_cores
from adaprox.data.cells import Column, as_cells
from adaprox.data.data_keys import DataConfig, Encoding, File, Frame, HashBits
from adaprox.data.files import empty_file, in_groups, skipped_note
from adaprox.data.readers.formats import binary_format
from adaprox.data.readers.sparse_rows import SparseRows, byte_blocks, joined, summed
from adaprox.data.records import Records, join, narrowed
from adaprox.data.spelling import parse_number

NEEDS_NO_WEIGHT = "Vowpal Wabbit's weights need no `weight`"
ColumnOf: TypeAlias = Callable[[str], int]  # −1 for a name that has none


class VowpalReader(Schema):
    """Each `namespace^feature` that training had is a column."""

    kind: Literal["vowpal"] = "vowpal"
    names: tuple[str, ...] = ()
    hash_bits: HashBits | None = None
    encoding: Encoding | None = None
    numbers_nameless: bool = False  # else, as in models of version 2, they share a column

    @classmethod
    def new(cls, config: DataConfig) -> Self:
        if config.weight:
            raise InputError(NEEDS_NO_WEIGHT)
        return cls(hash_bits=config.hash_bits, encoding=config.encoding, numbers_nameless=True)

    @property
    def width(self) -> int:
        return 2**self.hash_bits if self.hash_bits else len(self.names)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def feature_name(self, position: int) -> str:
        return f"hash {position}" if self.hash_bits else self.names[position]

    def read(self, file: File, every_row: bool = False) -> Records:
        return self._records(list(self._scan(file, self._known)))

    def blocks(self, file: File, size: float) -> Iterator[Records]:
        """Of about `size` bytes each."""
        groups = in_groups(self._scan(file, self._known), size)
        return (block for block in map(self._records, groups) if block.rows)

    def grown(self, files: Sequence[File]) -> tuple[Self, Records]:
        """The files' rows, and the reader that knows their features too."""
        positions = dict(self._positions)
        parts = [
            list(self._scan(file, lambda name: positions.setdefault(name, len(positions))))
            for file in files
        ]
        reader = type(self)(**self.model_dump(exclude={"names"}), names=tuple(positions))
        if not reader.width:
            raise InputError(f"{files[0]}: no row has a feature")
        return reader, join(list(map(reader._records, parts)))

    def _known(self, name: str) -> int:
        return self._positions.get(name, -1)

    def _records(self, blocks: list[SparseRows]) -> Records:
        features, labels, blank_lines, _, weights = joined(blocks)
        features.resize((len(labels), self.width))
        notes = (f"{Path(labels.source).name}: Vowpal Wabbit's text",)
        doubts = skipped_note(labels.source, blank_lines)
        return Records(labels.source, features, labels, None, notes, weights, doubts)

    def _scan(self, file: File, column_of: ColumnOf) -> Iterator[SparseRows]:
        if isinstance(file, Frame) or binary_format(file):
            raise InputError(f"{file}: the model reads only Vowpal Wabbit's text")
        # Names get their columns in order of appearance, so only hashing can use threads.
        each = on_all_cores if self.hash_bits else map
        count = 0
        for rows in each(partial(self._parse, file, column_of), byte_blocks(file, self.encoding)):
            count += len(rows.labels)
            yield rows
        if not count:
            raise empty_file(file)

    def _parse(self, path: Path, column_of: ColumnOf, block: tuple[int, bytes]) -> SparseRows:
        from adaprox.data.readers.scanners.vowpal_text import scan  # Numba is slow to import

        first, content = block
        if isinstance(scanned := scan(content), int):
            line = first + content.count(b"\n", 0, scanned)
            value = re.split(r"[\s|]", content[scanned:].decode(), maxsplit=1)[0]
            raise InputError(f"{path}, line {line}: {brief(value)} is not a finite number")
        values, hashes, spans, ends, heads = scanned
        if self.hash_bits:
            is_nameless = spans[:, 2] == spans[:, 3]
            names = self._names(content, spans[is_nameless])
            hashes[is_nameless] = [zlib.crc32(name.encode()) for name in names]
            columns = (hashes % self.width).astype(np.int32)
        else:
            columns = np.fromiter(map(column_of, self._names(content, spans)), np.int32)
            is_known = columns >= 0
            ends = np.append(0, is_known.cumsum())[ends].astype(np.int32)
            values, columns = values[is_known], columns[is_known]
        is_row = np.array([bool(head.strip()) for head in heads])
        lines = first + np.arange(len(heads))
        labels, weights = _labels_and_weights(Column(as_cells(heads), str(path), lines)[is_row])
        parts = narrowed(values), columns, ends[np.append(True, is_row)]
        features = sparse.csr_array(parts, (len(labels), columns.max(initial=0) + 1))
        return SparseRows(summed(features, labels), labels, lines[~is_row], None, weights)

    def _names(self, content: bytes, spans: np.ndarray) -> Iterator[str]:
        space = -1
        for start, end, first, last in zip(*spans.T.tolist(), strict=True):
            if start != space:
                space, prefix = start, content[start:end].decode() + "^" * (end > start)
                nameless = map(str, itertools.count()) if self.numbers_nameless else iter(())
            yield prefix + (content[first:last].decode() or next(nameless, ""))


def _labels_and_weights(heads: Column) -> tuple[Column, Column]:
    """From each line's start, up to and with its first bar."""
    (distinct, codes), labels, weights = heads.distinct, list[str](), list[str]()
    for head in distinct:
        words = head.removesuffix("|").split()
        if words and (words[-1].startswith("'") or not head[-2:-1].isspace()):
            words.pop()  # the tag
        if fault := _fault_of(head, words):
            raise InputError(f"{heads.place(int(np.argmax(codes == len(labels))))}: {fault}")
        labels.append(words[0] if words else "")
        weights.append(words[1] if words[1:] else "1")
    return (
        replace(heads, cells=as_cells(labels).take(codes), holds_lists=True),
        replace(heads, cells=as_cells(weights).take(codes)),
    )


def _fault_of(head: str, words: list[str]) -> str | None:
    if not head.endswith("|"):
        return "it has no `|`, after which Vowpal Wabbit's features stand"
    if any(":" in word for word in words) or words[:1] == ["shared"]:
        return "labels with costs, as for --csoaa or --cb, are not read"
    if len(words) > 3 or (len(words) == 3 and parse_number(words[2]) != 0):
        return "only a label, a weight and a tag may come before the first `|`"
    return None
