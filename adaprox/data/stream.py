"""Training files that are larger than memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.data.data_keys import DataConfig, listed
from adaprox.data.dataset import Examples, encode_records
from adaprox.data.encoder import Encoder, read_files
from adaprox.data.features.scaling import Moments, Scaling
from adaprox.data.labels import (
    Labels,
    LabelTally,
    LabelUnits,
    Spread,
    numeric_labels,
    standard_labels,
)
from adaprox.data.readers import MatrixReader, find_format, libsvm
from adaprox.data.readers.numbered import libsvm_options
from adaprox.data.sources import refuse_table_keys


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
    spread: Spread | None = None
    more_paths: tuple[Path, ...] = ()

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
        for path in (self.path, *self.more_paths):
            for block in libsvm.read_blocks(path, reader.options):
                count += block.features.shape[0]
                inputs = libsvm.select_columns(block.features, reader.first_index, reader.width)
                targets = self.labels.encode(block.labels)
                yield Examples(self.encoder.encode(inputs), targets, block.queries)
        if count != self.rows:
            raise InputError(f"{self.path}: the file changed while it was being read")


def streamed_paths(config: DataConfig) -> list[Path]:
    paths = [file for file in listed(config.train) if isinstance(file, Path)]
    if not paths or config.first_set("holdout", "kernel"):
        key = config.first_set("name", "holdout", "kernel", "train")
        raise InputError(f"`{key}` cannot be used when streaming; give `train` and `test` files")
    if (found := config.format or find_format(paths[0], config.encoding)) != "libsvm":
        raise InputError(f"{paths[0]}: only LIBSVM files can be streamed, and this is {found}")
    refuse_table_keys(config, str(paths[0]))
    return paths


def load_stream(
    config: DataConfig, *, regression: bool = False, units: LabelUnits = "standard"
) -> StreamedDataset:
    """Scan LIBSVM training files once, to check them and to find their labels and their size."""
    paths = streamed_paths(config)
    path, options = paths[0], libsvm_options(paths, config)
    tally, columns, values = LabelTally(str(path)), Moments(), Moments()
    rows = longest_row = end = 0
    uses_zero, origin = False, None
    for block in (block for each in paths for block in libsvm.read_blocks(each, options)):
        if regression:
            numbers = numeric_labels(block.labels)
            origin = numbers[0] if origin is None else origin  # so that no offset cancels
            values.add((numbers - origin)[:, None])
        else:
            tally.add(block.labels)
        if config.scale:
            columns.add(block.features)
        rows += len(block.labels)
        longest_row = max(longest_row, int(np.diff(block.features.indptr).max()))
        end = max(end, block.features.shape[1])
        uses_zero |= not block.features.indices.all()

    reader = MatrixReader.for_libsvm(
        str(path), options, config.index_base, uses_zero=uses_zero, end=end
    )
    notes, encoder = list(map(reader.describe_libsvm, paths)), Encoder(reader)
    if config.scale:
        scaling = Scaling.fit(Moments(rows, columns.sums[:, reader.first_index :]))
        encoder = Encoder(reader, scaling=scaling)
        longest_row += int(np.count_nonzero(scaling.offsets))
    if regression:
        _, shift, square = values.sums[:, 0] / rows
        mean, deviation = origin + shift, np.sqrt(max(square - shift**2, 0))
        labels = standard_labels(mean, deviation, units) if config.scale else Labels("regression")
        spread = Spread(
            np.array([mean - labels.offset]) / labels.scale, (deviation / labels.scale) ** 2
        )
    else:
        labels, note = tally.conclude()
        notes.append(note)
        spread = Spread(tally.totals(labels) / rows)
    test = None
    if config.test:
        test = encode_records(read_files(reader, listed(config.test)), labels, encoder)
    return StreamedDataset(
        path, rows, int(longest_row), test, labels, encoder, tuple(notes), spread, tuple(paths[1:])
    )


def concatenate(parts: list[Examples]) -> Examples:
    queries = [part.queries for part in parts if part.queries is not None]
    return Examples(
        sparse.vstack([part.features for part in parts], format="csr"),
        np.concatenate([part.targets for part in parts]),
        np.concatenate(queries) if queries else None,
    )
