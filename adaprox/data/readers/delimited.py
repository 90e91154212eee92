"""Files whose columns are named: CSV and its kin, and through `columnar`, other tables."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from reprlib import repr as brief
from typing import Any, Literal

import pyarrow.compute as pc

from adaprox.core.errors import InputError
from adaprox.core.schema import Schema
from adaprox.data.data_keys import DataConfig, DecimalMark, Encoding, File, Frame, Separator
from adaprox.data.readers import layout
from adaprox.data.readers.column_roles import as_meant, guess_label, with_vectors
from adaprox.data.readers.columnar import columnar_blocks
from adaprox.data.readers.csv_body import read_body
from adaprox.data.readers.dialect import Dialect, below_title, head_of, training_dialect
from adaprox.data.readers.formats import binary_format
from adaprox.data.records import Records, Table
from adaprox.data.text import find_encoding


class TableReader(Schema):
    """Reads tables with the training file's columns, however each was saved."""

    kind: Literal["table"] = "table"
    names: tuple[str, ...]  # folded; in a file without a header, positions from "1"
    label: str
    weight: str | None = None
    lists_labels: bool = False  # a cell of the label may name several
    header: bool = True
    separator: Separator = ","
    quotes: bool = True
    decimal: DecimalMark = "."
    code_page: Encoding | None = None  # the training file's, if that was a guess
    # What the config fixed, and so is not worked out again for each file.
    encoding: Encoding | None = None
    fixed_decimal: bool = False
    in_seconds: bool = False  # else, as in models up to version 3, in each file's own unit of time

    def read(self, file: File, every_row: bool = False) -> Records:
        """With `every_row`, as for a prediction, a row of empty cells is a row."""
        [records] = self.blocks(file, math.inf, every_row)
        return records

    def blocks(self, file: File, size: float, every_row: bool = False) -> Iterator[Records]:
        """Of about `size` bytes each."""
        found = None if isinstance(file, Frame) else binary_format(file)
        if isinstance(file, Frame) or found in ("parquet", "jsonl"):
            vectors = {name.removesuffix(".0") for name in self.names} - {*self.names}
            for block in columnar_blocks(file, found, size, self.in_seconds):
                table = with_vectors(block, vectors)
                # JSON leaves out what is missing, and so may a whole block.
                is_sparse = found == "jsonl" and size < math.inf
                yield self.to_records(table.with_columns(self.names) if is_sparse else table)
        elif found:
            raise InputError(f"{file}: this is {found}, but the training file was a table")
        else:
            dialect = self._dialect(file)
            for table, skipped in read_body(dialect, every_row, size):
                yield self.to_records(table, dialect, skipped)

    def _dialect(self, path: Path) -> Dialect:
        head = head_of(path, encoding := find_encoding(path, self.encoding, self.code_page))
        separators = (self.separator, *layout.SEPARATORS, *" " * self.header)
        separator = max(separators, key=lambda s: self._fit(head, s))
        quotes = None if self.quotes or separator != self.separator else False
        file = Dialect.of(path, encoding, head, separator, quotes)
        if self.header:
            start, known = layout.find_named_header(file.rows, self.names)
            if not known:
                raise InputError(f"{path}: no header with the columns {brief(list(self.names))}")
            file = file.with_header(file.rows[start])
        else:
            file = replace(file, names=self._by_position(file), first_line=below_title(file.rows))
        return file.with_decimal(self.decimal if self.fixed_decimal else None, self.decimal)

    def to_records(
        self, table: Table, dialect: Dialect | None = None, skipped: tuple[str, ...] = ()
    ) -> Records:
        """The table with its labels and weights, if it has them, and notes on how it was read."""
        labels, weights = table.columns.get(self.label), table.columns.get(self.weight or "")
        if labels is not None and self.lists_labels:
            cells = pc.replace_substring_regex(labels.strings, r"\s*[,;|]\s*", ",")
            labels = replace(labels, cells=cells, holds_lists=True)
        facts = [
            *(self._facts(dialect) if dialect else [f"{len(table.columns)} columns"]),
            "" if labels is None else f"label in column {self.label!r}",
            "" if weights is None else f"weights in column {self.weight!r}",
        ]
        note = f"{Path(table.source).name}: {', '.join(filter(None, facts))}"
        if dialect and not dialect.header and dialect.first_line > 1:
            title = f"{dialect.path.name}: took what is above line {dialect.first_line} for a title"
            skipped = title, *skipped
        return Records(table.source, table, labels, None, (note,), weights, skipped)

    def _facts(self, file: Dialect) -> list[str]:
        is_guess = not self.encoding and not file.encoding.startswith("utf")
        return [
            f"{file.encoding} (a guess)" if is_guess else file.encoding,
            f"separator {file.separator!r}",
            f"header on line {file.header.line}" if file.header else "no header",
            "" if file.quotes else "quotes are text",
            "decimal comma" if file.decimal == "," else "",
        ]

    def _fit(self, head: list[str], separator: str) -> int:
        """How well a separator brings out the training file's columns."""
        rows = layout.sample_rows(head, separator)
        if self.header:
            return layout.find_named_header(rows, self.names)[1]
        if separator != self.separator and len(self.names) == 2:
            # Text with no label beside it must not be cut at a comma that it happens to hold.
            return False
        return len(self.names) - layout.usual_width(rows) in (0, 1)

    def _by_position(self, file: Dialect) -> tuple[str, ...]:
        for absent in ((), (self.label,), (self.label, self.weight)):
            if len(names := tuple(name for name in self.names if name not in absent)) == file.width:
                return names
        raise InputError(
            f"{file.path}: {file.width} columns; the training file had {len(self.names)} "
            "with the label"
        )


def read_training_table(
    file: File, found: str | None, config: DataConfig, size: float = math.inf
) -> tuple[TableReader, Records]:
    """The reader, and the rows in about the first `size` bytes."""
    dialect, skipped, keys = None, tuple[str, ...](), dict[str, Any](in_seconds=True)
    if isinstance(file, Path) and found == "csv":
        dialect = training_dialect(file, config)
        table, skipped = next(read_body(dialect, False, size))
        keys |= {
            "header": bool(dialect.header),
            "separator": dialect.separator,
            "quotes": dialect.quotes,
            "decimal": dialect.decimal,
            "code_page": None if dialect.encoding.startswith("utf") else dialect.encoding,
            "encoding": config.encoding,
            "fixed_decimal": bool(config.decimal),
        }
    else:
        table = as_meant(next(columnar_blocks(file, found, size)), config)
    weight = config.weight and table.find(config.weight)
    label = table.find(config.label or guess_label(table, weight))
    if label == weight:
        raise InputError(f"{file}: {label!r} cannot be both the label and the weight")
    reader = TableReader(names=tuple(table.columns), label=label, weight=weight, **keys)
    return reader, reader.to_records(table, dialect, skipped)
