"""Files whose features are numbered: LIBSVM, .npz and idx."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import Field, NonNegativeInt, model_validator
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.core.schema import Schema
from adaprox.data.data_keys import DataConfig, Encoding, File, Format, Frame, HashBits
from adaprox.data.files import skipped_note
from adaprox.data.limits import MAX_FEATURES, check_entries
from adaprox.data.readers import libsvm
from adaprox.data.readers.arrays import read_idx, read_npz
from adaprox.data.readers.formats import binary_format
from adaprox.data.readers.sparse_rows import SparseRows
from adaprox.data.records import Matrix, Records, join

NARROW = 1024  # features, which cost nothing even if they are unused


class MatrixReader(Schema):
    """Reads any of these formats into a matrix like the training one."""

    kind: Literal["matrix"] = "matrix"
    width: int = Field(ge=1, le=MAX_FEATURES)
    dense: bool = False
    first_index: int = Field(default=1, ge=0, le=1)  # the LIBSVM index of column 0
    from_arrays: bool = False  # so each LIBSVM file must show its own first index
    multilabel: bool = False
    weight: str | None = None  # an array of an .npz file
    hash_bits: HashBits | None = None
    encoding: Encoding | None = None
    used: tuple[NonNegativeInt, ...] | None = None  # the columns that are features, if not all are

    @model_validator(mode="after")
    def _check_used(self) -> Self:
        if self.used is not None and len(set(self.used)) != self.width:
            raise ValueError("its indices do not match its features")
        return self

    @classmethod
    def like(cls, matrix: Matrix, **keys: Any) -> Self:
        reader = cls(width=matrix.shape[1], dense=not sparse.issparse(matrix), from_arrays=True)
        return reader.model_copy(update=keys)

    @classmethod
    def for_libsvm(
        cls, paths: Sequence[Path], config: DataConfig, uses_zero: bool, end: int
    ) -> Self:
        """The reader for training files whose indices are all below `end`."""
        if config.index_base == 1 and uses_zero and not config.hash_bits:
            raise InputError(f"{paths[0]}: it uses the index 0, but `index_base` is 1")
        first = 0 if uses_zero or config.hash_bits or config.index_base == 0 else 1
        if end <= first:
            raise InputError(f"{paths[0]}: no row has a feature")
        return cls(width=end - first, first_index=first, **libsvm_options(paths, config)._asdict())

    def with_base(self, base: int | None) -> Self:
        keys = {"first_index": base, "from_arrays": False}
        return self if base is None or self.hash_bits else self.model_copy(update=keys)

    def with_used(self, parts: Sequence[SparseRows]) -> Self:
        """Only the indices that occur are features, and those that are new come last."""
        found = np.unique(np.concatenate([rows.features.indices for rows in parts]))
        columns = found[found >= self.first_index] - self.first_index
        used = (*(self.used or ()), *np.setdiff1d(columns, self.used or ()).tolist())
        return self.model_copy(update={"used": used, "width": len(used)})

    @property
    def span(self) -> int:
        """The columns of a file."""
        return max(self.used) + 1 if self.used else self.width

    @property
    def options(self) -> libsvm.ReadingOptions:
        return libsvm.ReadingOptions(self.encoding, self.hash_bits, self.multilabel)

    def describe_libsvm(self, path: Path) -> str:
        if self.hash_bits:
            return f"{path.name}: LIBSVM, indices hashed to {self.width:,} features"
        last, used = self.first_index + self.span - 1, f", of which {self.width:,} occur"
        return f"{path.name}: LIBSVM, indices {self.first_index} to {last}{used * bool(self.used)}"

    def feature_name(self, position: int) -> str:
        if self.hash_bits or self.from_arrays:
            return f"{'hash' if self.hash_bits else 'column'} {position}"
        return f"index {(self.used[position] if self.used else position) + self.first_index}"

    def read(self, file: File, every_row: bool = False) -> Records:
        found = None if isinstance(file, Frame) else binary_format(file)
        if isinstance(file, Frame) or found in ("parquet", "jsonl"):
            raise _table(file)
        if found:
            records = read_npz(file, self.weight) if found == "npz" else read_idx(file)
            return replace(records, inputs=self.conform(records.inputs, records.source))
        return self.from_libsvm(libsvm.read(file, self.options))

    def blocks(self, path: Path, size: float) -> Iterator[Records]:
        """Of a LIBSVM file, as they are scanned."""
        return map(self.from_libsvm, libsvm.read_blocks(path, self.options))

    def grown(self, files: Sequence[File]) -> tuple[Self, Records]:
        """The files' rows, and the reader that is wide enough for their indices."""
        paths = [x for x in files if isinstance(x, Path) and not binary_format(x)]
        if self.dense or self.from_arrays or len(paths) < len(files):
            return self, join(list(map(self.read, files)))
        parts = [libsvm.read(path, self.options) for path in paths]
        width = max(self.width, *(rows.features.shape[1] - self.first_index for rows in parts))
        wider = self.with_used(parts) if self.used else self.model_copy(update={"width": width})
        return wider, join(list(map(wider.from_libsvm, parts)))

    def from_libsvm(self, rows: SparseRows) -> Records:
        source = rows.labels.source
        # Each line of a CSV file would pass for a label with no features.
        if (
            not rows.features.nnz
            and re.search("[,;|]", rows.labels.cell(0))
            and not self.multilabel
        ):
            raise _table(source)
        first, doubts = self._first_index_of(rows)
        features = self._store(libsvm.select_columns(rows.features, first, self.span), source)
        doubts += skipped_note(source, rows.blank_lines)
        return Records(source, features, rows.labels, rows.queries, doubts=tuple(doubts))

    def _first_index_of(self, rows: SparseRows) -> tuple[int, list[str]]:
        uses_zero, end = not rows.features.indices.all(), rows.features.shape[1]
        remedy = "if the file counts from 0, set `index_base` to 0"
        if self.from_arrays and uses_zero:
            return 0, []
        if self.from_arrays and end <= self.width:
            return 1, [f"{rows.labels.source}: index 1 is taken for the first column; {remedy}"]
        if uses_zero and self.first_index == 1:
            return 1, [
                f"{rows.labels.source}: index 0 is ignored, as the model's start at 1; {remedy}"
            ]
        return self.first_index, []

    def conform(self, matrix: Matrix, source: str) -> Matrix:
        """An array has no indices to go by, so it must be exactly as wide as in training."""
        if self.hash_bits:
            raise InputError(f"{source}: this model hashes indices, so it reads only LIBSVM files")
        if matrix.shape[1] != self.span:
            raise InputError(f"{source}: {matrix.shape[1]:,} features, not {self.span:,}")
        return self._store(matrix, source)

    def _store(self, matrix: Matrix, source: str) -> Matrix:
        if self.used:
            return _columns(sparse.csr_array(matrix), self.used)
        if not isinstance(matrix, sparse.csr_array):
            return matrix if self.dense else sparse.csr_array(matrix)
        if self.dense:
            check_entries(matrix.shape[0] * self.width, f"{source}: the features", "split them")
        return matrix.toarray() if self.dense else matrix


def _columns(matrix: sparse.csr_array, used: Sequence[int]) -> sparse.csr_array:
    """As `matrix[:, used]`, which would take memory for every column."""
    places = pc.index_in(matrix.indices, pa.array(used)).fill_null(len(used)).to_numpy()
    parts = matrix.data, places, matrix.indptr
    return sparse.csr_array(parts, (matrix.shape[0], len(used) + 1))[:, :-1].sorted_indices()


def _table(file: object) -> InputError:
    return InputError(f"{file}: this is a table, but the model reads LIBSVM, .npz or idx")


def libsvm_options(paths: Sequence[Path], config: DataConfig) -> libsvm.ReadingOptions:
    if config.weight:
        raise InputError(f"{paths[0]}: LIBSVM has no place for `weight`; Vowpal Wabbit's text has")
    multilabel = any(libsvm.is_multilabel(path, config.encoding) for path in paths)
    return libsvm.ReadingOptions(config.encoding, config.hash_bits, multilabel)


def read_training_matrix(
    paths: Sequence[Path], found: Format, config: DataConfig
) -> tuple[MatrixReader, Records]:
    if found == "libsvm":
        options = libsvm_options(paths, config)
        parts = [libsvm.read(path, options) for path in paths]
        uses_zero = not all(rows.features.indices.all() for rows in parts)
        end = max(rows.features.shape[1] for rows in parts)
        reader = MatrixReader.for_libsvm(paths, config, uses_zero, end)
        is_mostly_unused = end > max(sum(rows.features.nnz for rows in parts), NARROW)
        if is_mostly_unused and not config.hash_bits:
            reader = reader.with_used(parts)
        notes = tuple(map(reader.describe_libsvm, paths))
        return reader, replace(join(list(map(reader.from_libsvm, parts))), notes=notes)
    first = read_npz(paths[0], config.weight) if found == "npz" else read_idx(paths[0])
    if config.weight and first.weights is None:
        raise InputError(f"{paths[0]}: no array {config.weight!r} of weights")
    reader = MatrixReader.like(first.inputs, weight=config.weight).with_base(config.index_base)
    return reader, join([first, *map(reader.read, paths[1:])])
