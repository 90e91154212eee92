"""The features of streamed rows: their number, their units, and how many a row has."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from adaprox.core.errors import InputError
from adaprox.data.data_keys import DataConfig, listed, refuse_table_keys
from adaprox.data.encoder import Encoder
from adaprox.data.examples import labelled, labels_of
from adaprox.data.features.column_kinds import reason_to_ignore
from adaprox.data.features.dates import Date
from adaprox.data.features.moments import ColumnMoments
from adaprox.data.features.one_column import Bins, Number
from adaprox.data.features.scaling import MatrixMoments, Scaling
from adaprox.data.features.whole_table import TableFeatures, fit_table_features
from adaprox.data.labels import Labels
from adaprox.data.readers import MatrixReader, Reader, VowpalReader, find_format, libsvm
from adaprox.data.readers.delimited import read_training_table
from adaprox.data.readers.numbered import libsvm_options
from adaprox.data.records import Records, Table

BLOCK_BYTES = 2**23
HASH_BITS = 20  # a vocabulary would grow with the file
Conclusion = tuple[Encoder, int, list[str]]  # with the most non-zeros in a row, and notes


class MatrixSurvey:
    """The width and the first index of LIBSVM files are known only at the end."""

    def __init__(self, paths: list[Path], config: DataConfig, is_libsvm: bool) -> None:
        refuse_table_keys(config, str(paths[0]))
        self.paths, self.config = paths, config
        self.vowpal = None if is_libsvm else VowpalReader.new(_hashing(config))
        self.columns, self.longest_row, self.end, self.uses_zero = MatrixMoments(), 0, 0, False

    def blocks(self) -> Iterator[Records]:
        if self.vowpal:
            return (x for path in self.paths for x in self.vowpal.blocks(path, BLOCK_BYTES))
        options = libsvm_options(self.paths, self.config)
        blocks = (x for path in self.paths for x in libsvm.read_blocks(path, options))
        return (Records(x.labels.source, x.features, x.labels, x.queries) for x in blocks)

    def add(self, records: Records) -> None:
        features: Any = records.inputs
        if self.config.scale:
            self.columns.add(features)
        self.longest_row = max(self.longest_row, _longest(features))
        self.end = max(self.end, features.shape[1])
        self.uses_zero |= not features.indices.all()

    def conclude(self, labels: Labels) -> Conclusion:
        reader: Reader
        if self.vowpal:
            reader, first, notes = self.vowpal, 0, [f"names hashed to {self.end:,} features"]
        else:
            reader = MatrixReader.for_libsvm(self.paths, self.config, self.uses_zero, self.end)
            first, notes = reader.first_index, list(map(reader.describe_libsvm, self.paths))
        if not self.config.scale:
            return Encoder(reader), self.longest_row, notes
        scaling = Scaling.fit(MatrixMoments(self.columns.rows, self.columns.nonzeros[first:]))
        shifted = int(np.count_nonzero(scaling.offsets))
        return Encoder(reader, scaling=scaling), self.longest_row + shifted, notes


class TableSurvey:
    """The first block settles the columns' kinds, bins and products; all rows, their units."""

    def __init__(self, paths: list[Path], config: DataConfig, found: str, lists: bool) -> None:
        self.paths, self.config = paths, _hashing(config)
        reader, head = read_training_table(paths[0], found, config, BLOCK_BYTES)
        head = labelled(head, config.skip_unlabelled)
        assert isinstance(head.inputs, Table)
        self.reader, self.head = reader.model_copy(update={"lists_labels": lists}), head.inputs
        self.draft, _ = self._fit(None)
        self.numbers = {
            c: ColumnMoments() for c in self.draft.columns if isinstance(c, Number | Date)
        }
        named = {self.head.find(name) for name in config.columns or ()}
        self.empty = {
            name
            for name, column in self.head.columns.items()
            if name not in named and reason_to_ignore(column) == "no values"
        }
        self.rows = self.longest_row = 0  # of the texts alone

    def _fit(self, targets: np.ndarray | None) -> tuple[TableFeatures, list[str]]:
        reserved = self.reader.label, self.reader.weight
        return fit_table_features(self.head, reserved, targets, self.config)

    def blocks(self) -> Iterator[Records]:
        return (block for path in self.paths for block in self.reader.blocks(path, BLOCK_BYTES))

    def add(self, records: Records) -> None:
        table = records.inputs
        assert isinstance(table, Table)
        for name, column in table.columns.items():
            is_new = name not in self.head.columns and table.source == self.head.source
            if (is_new or name in self.empty) and reason_to_ignore(column) != "no values":
                raise InputError(
                    f"{column.origin}: it has no values in the first {len(self.head):,} rows, "
                    "which settle a streamed table's columns; move some of its rows to the top"
                )
        self.rows += len(table)
        for bins in (x for x in self.draft.columns if isinstance(x, Bins)):
            bins.codes(table.column(bins.name))  # to refuse a bad cell before training
        texts = [x for x in self.draft.columns if x.kind in ("text", "ngrams")]
        longest = sum(_longest(x.transform(table.column(x.name))) for x in texts)
        self.longest_row = max(self.longest_row, longest)
        for features, moments in self.numbers.items():
            values = features.numbers(table.column(features.name))
            moments.add(values[~np.isnan(values)])

    def conclude(self, labels: Labels) -> Conclusion:
        targets = labels.encode(labels_of(self.reader.to_records(self.head)))
        fitted, notes = self._fit(targets)
        exact = {c.name: c.rescaled(x, self.rows) for c, x in self.numbers.items()}
        described = {f"column {name!r}": number.describe() for name, number in exact.items()}
        parted = (note.rpartition(": ") for note in notes)
        notes = [subject + colon + described.get(subject, rest) for subject, colon, rest in parted]
        notes.append(
            f"the first {len(self.head):,} rows settled the kinds of the columns, "
            f"whose features are hashed to {fitted.width:,}"
        )
        columns = tuple(exact.get(features.name, features) for features in fitted.columns)
        encoder = Encoder(self.reader, fitted.model_copy(update={"columns": columns}))
        others = sum(4 if x.kind == "date" else 1 for x in columns) + len(fitted.products)
        return encoder, self.longest_row + others, notes


def survey_for(config: DataConfig, label_lists: bool = False) -> MatrixSurvey | TableSurvey:
    paths = [file for file in listed(config.train) if isinstance(file, Path)]
    if len(paths) < max(len(listed(config.train)), 1) or config.first_set("holdout", "kernel"):
        key = config.first_set("name", "holdout", "kernel", "train")
        raise InputError(f"`{key}` cannot be used when streaming; give `train` and `test` files")
    found = config.format or find_format(paths[0], config.encoding)
    if found in ("npz", "idx"):
        raise InputError(f"{paths[0]}: {found} files cannot be streamed; save the rows as LIBSVM")
    if found in ("libsvm", "vw"):
        return MatrixSurvey(paths, config, is_libsvm=found == "libsvm")
    return TableSurvey(paths, config, found, label_lists)


def _hashing(config: DataConfig) -> DataConfig:
    return config.model_copy(update={"hash_bits": config.hash_bits or HASH_BITS})


def _longest(features: Any) -> int:
    return int(np.diff(features.indptr).max())
