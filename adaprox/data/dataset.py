"""From a config or from arrays to examples that are ready to train on."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from adaprox.core.errors import InputError
from adaprox.data.cells import Column
from adaprox.data.data_keys import TABLE_FEATURE_KEYS, TABLE_LAYOUT_KEYS, DataConfig
from adaprox.data.encoder import Encoder
from adaprox.data.features.gaussian import GaussianKernel
from adaprox.data.features.whole_table import fit_table_features
from adaprox.data.labels import Labels, fit_labels
from adaprox.data.public import catalogue
from adaprox.data.readers import (
    MatrixReader,
    Reader,
    TableReader,
    as_records,
    read_training_file,
)
from adaprox.data.records import Indicators, Matrix, Records, Table


@dataclass(frozen=True)
class Examples:
    """Rows of float32 features, without a bias column, and their targets.

    Targets are int32 positions in `Labels.names` for binary and multiclass labels, a boolean
    column for each name for multilabel ones, and float32 values for regression.
    """

    features: Matrix
    targets: np.ndarray
    queries: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.targets)

    def take(self, rows: np.ndarray | slice) -> Self:
        queries = None if self.queries is None else self.queries[rows]
        return type(self)(self.features[rows], self.targets[rows], queries)


@dataclass(frozen=True)
class Dataset:
    train: Examples
    test: Examples | None
    labels: Labels
    encoder: Encoder
    notes: tuple[str, ...] = ()  # for the user: what was guessed, and how each column was read


def load(config: DataConfig, *, regression: bool = False) -> Dataset:
    """Read the data that a config names, and fit its features on the training rows."""
    if config.train:
        reader, train = read_training_file(config.train, config)
        test = reader.read(config.test) if config.test else None
    else:
        config = catalogue.with_defaults(config)
        reader, train, test = catalogue.read(config)
    if isinstance(reader, MatrixReader):
        refuse_table_keys(config, train.source)
        if config.hash_bits and not reader.hash_bits:
            raise InputError(f"{train.source}: `hash_bits` is for LIBSVM files and tables")
    return _prepare(reader, train, test, config, regression)


def from_arrays(
    features: Any,
    targets: Any,
    test_features: Any = None,
    test_targets: Any = None,
    *,
    queries: Any = None,
    test_queries: Any = None,
    regression: bool = False,
) -> Dataset:
    """A data set of NumPy arrays or SciPy sparse matrices, which are never changed.

    Targets are one label a row, or a matrix of 0 and 1 with a column for each label.
    """
    if (test_features is None) != (test_targets is None):
        raise InputError("give both test_features and test_targets, or neither")
    train, test = as_records("the training arrays", features, targets, queries), None
    reader = MatrixReader.like(train.inputs)
    if test_features is not None:
        test = as_records("the test arrays", test_features, test_targets, test_queries)
        test = replace(test, inputs=reader.conform(test.inputs, test.source))
    return _prepare(reader, train, test, DataConfig.model_construct(), regression)


def refuse_table_keys(config: DataConfig, source: str) -> None:
    if key := config.first_set(*TABLE_LAYOUT_KEYS, *TABLE_FEATURE_KEYS):
        raise InputError(f"{source}: `{key}` is for tables such as CSV files, and this is not one")


def encode_records(records: Records, labels: Labels, encoder: Encoder) -> Examples:
    targets = labels.encode(_labels_of(records))
    return Examples(encoder.encode(records.inputs), targets, records.queries)


def _prepare(
    reader: Reader, train: Records, test: Records | None, config: DataConfig, regression: bool
) -> Dataset:
    # Labels come from the whole file, as a rare class may fall entirely into the holdout.
    labels, label_notes = fit_labels(_labels_of(train), regression=regression)
    notes = [*train.notes, *(test.notes if test else ()), *label_notes]
    if config.holdout:
        train, test = _split(train, config.holdout, config.seed)
    targets = labels.encode(_labels_of(train))

    encoder = Encoder(reader)
    if isinstance(reader, TableReader) and isinstance(train.inputs, Table):
        table, table_notes = fit_table_features(train.inputs, reader.label, targets, config)
        encoder = replace(encoder, table=table)
        notes += table_notes
    features = encoder.encode(train.inputs)
    if config.kernel:
        kernel = GaussianKernel.fit(features, config.kernel, config.seed)
        encoder, features = replace(encoder, kernel=kernel), kernel.transform(features)
        notes.append(f"features: a Gaussian kernel against {encoder.width:,} training rows")

    held = encode_records(test, labels, encoder) if test else None
    return Dataset(Examples(features, targets, train.queries), held, labels, encoder, tuple(notes))


def _labels_of(records: Records) -> Column | Indicators:
    if records.labels is None:
        raise InputError(
            f"{records.source}: no labels; a table has them in the training file's label column, "
            "an .npz file in `y`, and NAME-images-idx3 in NAME-labels-idx1"
        )
    return records.labels


def held_out_rows(
    queries: np.ndarray | None, rows: int, share: float, seed: int, source: str
) -> np.ndarray:
    """Marks a random share of the rows, or of the queries."""
    groups, unit = (np.arange(rows), "rows") if queries is None else (queries, "queries")
    distinct = np.random.default_rng(seed).permutation(np.unique(groups))
    count = round(share * len(distinct))
    if not 0 < count < len(distinct):
        raise InputError(f"{source}: too few {unit} ({len(distinct)}) for a holdout of {share}")
    return np.isin(groups, distinct[:count])


def _split(records: Records, share: float, seed: int) -> tuple[Records, Records]:
    """Both parts keep the file's order."""
    is_held = held_out_rows(records.queries, len(_labels_of(records)), share, seed, records.source)
    return records[np.flatnonzero(~is_held)], records[np.flatnonzero(is_held)]
