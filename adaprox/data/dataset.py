"""From a config or from arrays to examples that are ready to train on."""

from dataclasses import replace
from typing import Any

import numpy as np

from adaprox.core.errors import InputError
from adaprox.data.data_keys import DataConfig, Frame, TextConfig, is_frame
from adaprox.data.encoder import Encoder
from adaprox.data.examples import Dataset, Examples, encode_records, labels_of, unequal_weights
from adaprox.data.features.gaussian import GaussianKernel
from adaprox.data.features.scaling import MatrixMoments, Scaling
from adaprox.data.features.whole_table import fit_table_features
from adaprox.data.labels import LabelUnits, fit_labels
from adaprox.data.public import catalogue
from adaprox.data.readers import MatrixReader, Reader, TableReader
from adaprox.data.readers.arrays import as_records
from adaprox.data.readers.columnar import columnar_blocks, holds_only_numbers
from adaprox.data.records import Records, Table
from adaprox.data.sources import Source, read_source
from adaprox.data.splitting.holdout import RowGroups, held_out_rows
from adaprox.data.splitting.row_groups import groups_of


def load(config: DataConfig, *, regression: bool = False) -> Dataset:
    """Read the data that a config names, and fit its features on the training rows."""
    config = catalogue.with_defaults(config)
    return prepare(read_source(config), config, regression)


def from_arrays(
    features: Any,
    targets: Any,
    test_features: Any = None,
    test_targets: Any = None,
    *,
    queries: Any = None,
    test_queries: Any = None,
    regression: bool = False,
    weights: Any = None,
    test_weights: Any = None,
) -> Dataset:
    """A data set of NumPy arrays, SciPy sparse matrices or DataFrames, which are never changed.

    Targets are one label a row, or a matrix of 0 and 1 with a column for each label. A DataFrame
    of numbers is taken as an array, and any other as a table.

    Examples:
        >>> from adaprox.runner import from_arrays
        >>> from_arrays([[1.0], [2.0], [3.0]], ["cat", "dog", "cat"]).train.targets.tolist()
        [0, 1, 0]
    """
    if (test_features is None) != (test_targets is None):
        raise InputError("give both test_features and test_targets, or neither")
    is_table = is_frame(features) and not holds_only_numbers(features)

    def records(name: str, inputs: Any, *others: Any) -> Records:
        inputs = next(columnar_blocks(Frame(inputs, name), None)) if is_table else inputs
        return as_records(name, inputs, *others)

    train, test = records("the training arrays", features, targets, queries, weights), None
    reader: Reader
    if isinstance(train.inputs, Table):
        reader = TableReader(names=tuple(train.inputs.columns), label="", in_seconds=True)
    else:
        reader = MatrixReader.like(train.inputs)
    if test_features is not None:
        test = records("the test arrays", test_features, test_targets, test_queries, test_weights)
        if isinstance(reader, MatrixReader):
            test = replace(test, inputs=reader.conform(test.inputs, test.source))
    config = DataConfig.model_construct(text=TextConfig(min_count=1))
    return prepare(Source(reader, train, test), config, regression)


def notes_of(*parts: Records | None) -> list[str]:
    return [note for part in parts if part is not None for note in (*part.notes, *part.doubts)]


def prepare(
    source: Source, config: DataConfig, regression: bool, units: LabelUnits = "standard"
) -> Dataset:
    reader, train, test = source.reader, source.train, source.test
    # Labels come from the whole file, as a rare class may fall entirely into the holdout.
    labels, label_notes = fit_labels(
        labels_of(train), regression=regression, units=units if config.scale else None
    )
    notes, targets = notes_of(train, test) + label_notes, labels.encode(labels_of(train))
    groups, is_held = groups_of(train, config), None
    if config.holdout:
        together = RowGroups.of(train.rows, train.queries, groups)
        split = config.holdout, config.seed, train.source, config.stratify
        is_held = held_out_rows(targets, together, *split)
        train, test = (train[np.flatnonzero(rows)] for rows in (~is_held, is_held))
        targets, groups = targets[~is_held], groups and groups[~is_held]
    if config.order_by:
        notes.append(f"Splits hold out the latest rows by {config.order_by!r} (data.order_by)")
    elif config.group_by:
        notes.append(f"Splits keep rows with one {config.group_by!r} on one side (data.group_by)")
    elif config.group_copies:
        notes.append("Splits keep rows with equal inputs on one side (data.group_copies)")

    encoder = Encoder(reader)
    if isinstance(reader, TableReader) and isinstance(train.inputs, Table):
        reserved = reader.label, reader.weight
        table, table_notes = fit_table_features(train.inputs, reserved, targets, config)
        encoder = replace(encoder, table=table)
        notes += table_notes
    elif config.scale:
        encoder = replace(encoder, scaling=Scaling.fit(MatrixMoments().add(train.inputs)))
    features = encoder.encode(train.inputs)
    if config.kernel:
        kernel = GaussianKernel.fit(features, config.kernel, config.seed)
        encoder, features = replace(encoder, kernel=kernel), kernel.transform(features)
        notes.append(f"features: a Gaussian kernel against {encoder.width:,} training rows")

    examples = Examples(features, targets, train.queries, unequal_weights(train), groups)
    held = None if test is None else encode_records(test, labels, encoder)
    notes += encoder.doubts(source.test) if source.test else []
    return Dataset(examples, held, labels, encoder, tuple(notes), is_held)
