"""Files whose features are numbered: LIBSVM, .npz and idx."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self

from pydantic import Field
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.core.schema import Schema
from adaprox.data.data_keys import DataConfig, Encoding, Format, HashBits
from adaprox.data.limits import MAX_FEATURES, check_entries
from adaprox.data.readers import libsvm
from adaprox.data.readers.arrays import read_idx, read_npz
from adaprox.data.readers.formats import binary_format
from adaprox.data.records import Matrix, Records


class MatrixReader(Schema):
    """Reads any of these formats into a matrix like the training one."""

    kind: Literal["matrix"] = "matrix"
    width: int = Field(ge=1, le=MAX_FEATURES)
    dense: bool = False
    first_index: int = Field(default=1, ge=0, le=1)  # the LIBSVM index of column 0
    hash_bits: HashBits | None = None
    encoding: Encoding | None = None

    @classmethod
    def like(cls, matrix: Matrix) -> Self:
        return cls(width=matrix.shape[1], dense=not sparse.issparse(matrix))

    @classmethod
    def for_libsvm(cls, path: Path, config: DataConfig, *, uses_zero: bool, end: int) -> Self:
        """The reader for a training file whose indices are all below `end`."""
        first = 0 if uses_zero or config.hash_bits else 1
        if end <= first:
            raise InputError(f"{path}: no row has a feature")
        options = config.model_dump(include={"hash_bits", "encoding"})
        return cls(width=end - first, first_index=first, **options)

    def describe_libsvm(self, path: Path) -> str:
        if self.hash_bits:
            return f"{path.name}: LIBSVM, indices hashed to {self.width:,} features"
        last = self.first_index + self.width - 1
        return f"{path.name}: LIBSVM, indices {self.first_index} to {last}"

    def read(self, path: Path) -> Records:
        if found := binary_format(path):
            records = read_npz(path) if found == "npz" else read_idx(path)
            return replace(records, inputs=self.conform(records.inputs, records.source))
        rows = libsvm.read(path, self.encoding, self.hash_bits)
        # Each line of a CSV file would pass for a label with no features.
        if not rows.features.nnz and re.search("[,;|]", rows.labels.cells[0]):
            raise InputError(f"{path}: this is a table, but the model reads LIBSVM, .npz or idx")
        return self.from_libsvm(rows)

    def from_libsvm(self, rows: libsvm.Rows) -> Records:
        source = rows.labels.source
        features = libsvm.select_columns(rows.features, self.first_index, self.width)
        return Records(source, self._store(features, source), rows.labels, rows.queries)

    def conform(self, matrix: Matrix, source: str) -> Matrix:
        """An array has no indices to go by, so it must be exactly as wide as in training."""
        if self.hash_bits:
            raise InputError(f"{source}: this model hashes indices, so it reads only LIBSVM files")
        if matrix.shape[1] != self.width:
            raise InputError(f"{source}: {matrix.shape[1]:,} features, not {self.width:,}")
        return self._store(matrix, source)

    def _store(self, matrix: Matrix, source: str) -> Matrix:
        if not isinstance(matrix, sparse.csr_array):
            return matrix if self.dense else sparse.csr_array(matrix)
        if self.dense:
            check_entries(matrix.shape[0] * self.width, f"{source}: the features", "split them")
        return matrix.toarray() if self.dense else matrix


def read_training_matrix(
    path: Path, found: Format, config: DataConfig
) -> tuple[MatrixReader, Records]:
    if found == "libsvm":
        rows = libsvm.read(path, config.encoding, config.hash_bits)
        uses_zero, end = not rows.features.indices.all(), rows.features.shape[1]
        reader = MatrixReader.for_libsvm(path, config, uses_zero=uses_zero, end=end)
        return reader, replace(reader.from_libsvm(rows), notes=(reader.describe_libsvm(path),))
    records = read_npz(path) if found == "npz" else read_idx(path)
    return MatrixReader.like(records.inputs), records
