"""Rows that are ready to train on, and how encoded records become such rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from adaprox.core.errors import InputError
from adaprox.data.cells import Column
from adaprox.data.encoder import Encoder
from adaprox.data.labels import Labels
from adaprox.data.records import Indicators, Matrix, Records


@dataclass(frozen=True)
class Examples:
    """Rows of float32 features, without a bias column, and their targets.

    Targets are int32 positions in `Labels.names` for binary and multiclass labels, a boolean
    column for each name for multilabel ones, and float32 values for regression.
    """

    features: Matrix
    targets: np.ndarray
    queries: np.ndarray | None = None
    weights: np.ndarray | None = None  # of the rows' losses; None stands for 1

    def __len__(self) -> int:
        return len(self.targets)

    def take(self, rows: np.ndarray | slice) -> Self:
        queries, weights = (None if x is None else x[rows] for x in (self.queries, self.weights))
        return type(self)(self.features[rows], self.targets[rows], queries, weights)


@dataclass(frozen=True)
class Dataset:
    train: Examples
    test: Examples | None
    labels: Labels
    encoder: Encoder
    notes: tuple[str, ...] = ()  # for the user: what was guessed, and how each column was read


def encode_records(records: Records, labels: Labels, encoder: Encoder) -> Examples:
    targets, weights = labels.encode(labels_of(records)), unequal_weights(records)
    return Examples(encoder.encode(records.inputs), targets, records.queries, weights)


def weights_of(records: Records) -> np.ndarray:
    if (column := records.weights) is None:
        return np.ones(records.rows, np.float32)
    weights = column.numbers()
    column.refuse(~(weights >= 0), "is not a weight, which is a number of at least 0")
    return weights.astype(np.float32)


def unequal_weights(records: Records) -> np.ndarray | None:
    if not (weights := weights_of(records)).any() and records.weights:
        raise InputError(f"{records.weights.origin}: every weight is 0")
    return None if (weights == 1).all() else weights


def labels_of(records: Records) -> Column | Indicators:
    if records.labels is None:
        raise InputError(
            f"{records.source}: no labels; a table has them in the training file's label column, "
            "an .npz file in `y`, and NAME-images-idx3 in NAME-labels-idx1"
        )
    return records.labels
