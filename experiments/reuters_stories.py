"""The Reuters stories that have exactly one topic, as plain text."""

from typing import NamedTuple

import numpy as np

from adaprox.data import DataConfig
from adaprox.data.public import catalogue
from adaprox.data.records import Indicators, Records, Table


class Stories(NamedTuple):
    texts: list[str]
    topics: np.ndarray  # of names


def single_topic_stories(topics: int) -> tuple[Stories, Stories]:
    """ModApte's training and test stories, of the `topics` that are largest in training."""
    _, train, test = catalogue.read(DataConfig(name="reuters"))
    assert test is not None
    parts = _single(train), _single(test)
    names, sizes = np.unique(parts[0].topics, return_counts=True)
    largest = names[np.argsort(-sizes, kind="stable")[:topics]]

    def chosen(stories: Stories) -> Stories:
        rows = np.flatnonzero(np.isin(stories.topics, largest))
        return Stories([stories.texts[row] for row in rows], stories.topics[rows])

    return chosen(parts[0]), chosen(parts[1])


def _single(records: Records) -> Stories:
    assert isinstance(records.labels, Indicators) and isinstance(records.inputs, Table)
    is_single = records.labels.matrix.sum(axis=1) == 1
    texts = records.inputs.column("text")[is_single].cells.to_pylist()
    topics = np.array(records.labels.names)[records.labels.matrix[is_single].argmax(axis=1)]
    return Stories([" ".join(text.split()) for text in texts], topics)
