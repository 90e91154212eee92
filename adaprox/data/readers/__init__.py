"""Readers. Each holds what the training file settled, so that later files are read alike."""

from pathlib import Path
from typing import TypeAlias

from adaprox.core.errors import InputError
from adaprox.data.data_keys import DataConfig, File, Frame, listed
from adaprox.data.files import require_room
from adaprox.data.readers.delimited import TableReader, read_training_table
from adaprox.data.readers.formats import find_format
from adaprox.data.readers.numbered import MatrixReader, read_training_matrix
from adaprox.data.readers.vowpal import VowpalReader
from adaprox.data.records import Records, join

Reader: TypeAlias = MatrixReader | TableReader | VowpalReader


def read_training_file(
    files: File | tuple[File, ...], config: DataConfig
) -> tuple[Reader, Records]:
    """The first of several files settles the format."""
    first, *others = listed(files)
    for file in listed(files):
        require_room(file)
    found = (
        None if isinstance(first, Frame) else config.format or find_format(first, config.encoding)
    )
    if found in (None, "csv", "parquet", "jsonl"):
        reader, records = read_training_table(first, found, config)
        return reader, join([records, *map(reader.read, others)])
    if found == "vw":
        return VowpalReader.new(config).grown(listed(files))
    paths = [file for file in listed(files) if isinstance(file, Path)]
    if len(paths) <= len(others):
        raise InputError(f"{first}: it is not a table, so no DataFrame can be added to it")
    assert found
    return read_training_matrix(paths, found, config)
