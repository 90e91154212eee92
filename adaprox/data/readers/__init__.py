"""Readers. Each holds what the training file settled, so that later files are read alike."""

from pathlib import Path
from typing import TypeAlias

from adaprox.data.data_keys import DataConfig
from adaprox.data.readers.arrays import as_matrix, as_records
from adaprox.data.readers.delimited import TableReader, read_training_table
from adaprox.data.readers.formats import find_format
from adaprox.data.readers.numbered import MatrixReader, read_training_matrix
from adaprox.data.records import Records

__all__ = [
    "MatrixReader",
    "Reader",
    "TableReader",
    "as_matrix",
    "as_records",
    "find_format",
    "read_training_file",
]

Reader: TypeAlias = MatrixReader | TableReader


def read_training_file(path: Path, config: DataConfig) -> tuple[Reader, Records]:
    found = config.format or find_format(path, config.encoding)
    if found == "csv":
        return read_training_table(path, config)
    return read_training_matrix(path, found, config)
