"""Training files that are larger than memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.data.data_keys import DataConfig
from adaprox.data.dataset import Examples, encode_records, refuse_table_keys
from adaprox.data.encoder import Encoder
from adaprox.data.labels import Labels, LabelTally
from adaprox.data.readers import MatrixReader, find_format, libsvm


@dataclass(frozen=True)
class StreamedDataset:
    """A `Dataset` whose training rows stay on disk."""

    path: Path
    rows: int
    longest_row: int  # the most non-zeros in a training row
    test: Examples | None
    labels: Labels
    encoder: Encoder
    notes: tuple[str, ...]

    def chunks(self, rows: int) -> Iterator[Examples]:
        """The training file in order, `rows` rows at a time; the last chunk may be shorter."""
        waiting: list[Examples] = []
        for block in self._blocks():
            waiting.append(block)
            if (count := sum(map(len, waiting))) >= rows:
                joined, used = concatenate(waiting), count - count % rows
                for start in range(0, used, rows):
                    yield joined.take(slice(start, start + rows))
                waiting = [joined.take(slice(used, None))]
        if any(waiting):
            yield concatenate(waiting)

    def _blocks(self) -> Iterator[Examples]:
        reader, count = self.encoder.reader, 0
        assert isinstance(reader, MatrixReader)
        for block in libsvm.read_blocks(self.path, reader.encoding, reader.hash_bits):
            count += block.features.shape[0]
            features = libsvm.select_columns(block.features, reader.first_index, reader.width)
            yield Examples(features, self.labels.encode(block.labels), block.queries)
        if count != self.rows:
            raise InputError(f"{self.path}: the file changed while it was being read")


def load_stream(config: DataConfig, *, regression: bool = False) -> StreamedDataset:
    """Scan a LIBSVM training file once, to check it and to find its labels and its size."""
    path = config.train
    if path is None or config.first_set("holdout", "kernel"):
        key = config.first_set("name", "holdout", "kernel")
        raise InputError(f"`{key}` cannot be used when streaming; give `train` and `test` files")
    if (found := config.format or find_format(path, config.encoding)) != "libsvm":
        raise InputError(f"{path}: only LIBSVM files can be streamed, and this is {found}")
    refuse_table_keys(config, str(path))

    labels, tally = Labels("regression"), LabelTally(str(path))
    rows = longest_row = end = 0
    uses_zero = False
    for block in libsvm.read_blocks(path, config.encoding, config.hash_bits):
        if regression:
            labels.encode(block.labels)
        else:
            tally.add(block.labels)
        rows += len(block.labels)
        longest_row = max(longest_row, int(np.diff(block.features.indptr).max()))
        end = max(end, block.features.shape[1])
        uses_zero |= not block.features.indices.all()

    reader = MatrixReader.for_libsvm(path, config, uses_zero=uses_zero, end=end)
    notes = [reader.describe_libsvm(path)]
    if not regression:
        labels, note = tally.conclude()
        notes.append(note)
    encoder = Encoder(reader)
    test = encode_records(reader.read(config.test), labels, encoder) if config.test else None
    return StreamedDataset(path, rows, longest_row, test, labels, encoder, tuple(notes))


def concatenate(parts: list[Examples]) -> Examples:
    queries = [part.queries for part in parts if part.queries is not None]
    return Examples(
        sparse.vstack([part.features for part in parts], format="csr"),
        np.concatenate([part.targets for part in parts]),
        np.concatenate(queries) if queries else None,
    )
