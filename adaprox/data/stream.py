"""Training files that are larger than memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.data.data_keys import DataConfig, listed
from adaprox.data.encoder import Encoder, read_files
from adaprox.data.examples import Examples, encode_records, labelled, labels_of, weights_of
from adaprox.data.labels import Labels, LabelUnits, Spread
from adaprox.data.survey.input_surveys import BLOCK_BYTES, survey_for
from adaprox.data.survey.label_survey import LabelSurvey


@dataclass(frozen=True)
class StreamedDataset:
    """A `Dataset` whose training rows stay on disk."""

    paths: list[Path]
    rows: int
    longest_row: int  # no training row has more non-zeros
    test: Examples | None
    labels: Labels
    encoder: Encoder
    notes: tuple[str, ...]
    spread: Spread
    mean_weight: float | None  # None if every row's is 1
    skips_unlabelled: bool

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
        count, reader = 0, self.encoder.reader
        for records in (x for path in self.paths for x in reader.blocks(path, BLOCK_BYTES)):
            if not (records := labelled(records, self.skips_unlabelled, may_be_empty=True)).rows:
                continue
            count += records.rows
            weights = weights_of(records) if self.mean_weight else None
            targets = self.labels.encode(labels_of(records))
            yield Examples(self.encoder.encode(records.inputs), targets, records.queries, weights)
        if count != self.rows:
            raise InputError(f"{self.paths[0]}: the file changed while it was being read")


def load_stream(
    config: DataConfig,
    *,
    regression: bool = False,
    units: LabelUnits = "standard",
    label_lists: bool = False,
) -> StreamedDataset:
    """Scan training files once, to check them and to find their labels, units and size.

    With `label_lists`, a cell of a table's label may name several.
    """
    inputs = survey_for(config, label_lists)
    targets, notes = LabelSurvey(str(inputs.paths[0]), regression), list[str]()
    skips, skipped = config.skip_unlabelled, 0
    for block in inputs.blocks():
        if (records := labelled(block, skips, may_be_empty=True)).rows:
            inputs.add(records)
            targets.add(records)
        skipped += block.rows - records.rows
        notes += [x for x in (*block.notes, *block.doubts) if x not in notes][: 50 - len(notes)]
    if not targets.rows:
        raise InputError(f"{inputs.paths[0]}: no row has a label")
    notes += [f"skipped {skipped:,} rows with no label"] * bool(skipped)
    labels, spread, label_notes = targets.conclude(units if config.scale else None)
    encoder, longest_row, input_notes = inputs.conclude(labels)
    test = None
    if config.test:
        records = labelled(read_files(encoder.reader, listed(config.test)), skips)
        test = encode_records(records, labels, encoder)
    sizes, told = (targets.rows, longest_row), (*notes, *input_notes, *label_notes)
    return StreamedDataset(
        inputs.paths, *sizes, test, labels, encoder, told, spread, targets.mean_weight, skips
    )


def concatenate(parts: list[Examples]) -> Examples:
    queries = [part.queries for part in parts if part.queries is not None]
    weights = [part.weights for part in parts if part.weights is not None]
    return Examples(
        sparse.vstack([part.features for part in parts], format="csr"),
        np.concatenate([part.targets for part in parts]),
        np.concatenate(queries) if queries else None,
        np.concatenate(weights) if weights else None,
    )
