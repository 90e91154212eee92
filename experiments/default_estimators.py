"""The estimators' defaults beside `LogisticRegressionCV` and `RidgeCV`, on the same features."""

import argparse
import os
import tracemalloc
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.metrics import log_loss, root_mean_squared_error
from sklearn.model_selection import train_test_split

from adaprox.data import DataConfig, load
from adaprox.sklearn import AdaptiveClassifier, AdaptiveRegressor
from experiments import linear_pipeline
from experiments.benchmark.timing import at_least, at_most, seconds, show
from experiments.default_command import LABELS

PUBLIC = {
    "reuters": DataConfig(name="reuters", topics=("earn", "acq")),
    "census": DataConfig(name="census"),
}
TABLES = [name for name in LABELS if name not in ("sms", "reuters")]
NUMBERS = ("insurance", "concrete")


def splits(name: str, folder: Path) -> list[tuple[Any, Any, np.ndarray]]:
    """For training and for the test: our features, the peer's, and the labels."""
    if name in PUBLIC:
        data = load(PUBLIC[name])
        assert data.test
        parts = data.train, data.test
        return [(x.features, x.features, x.targets.reshape(len(x), -1)[:, -1]) for x in parts]
    table, label = linear_pipeline.read(folder / f"tables/{name}.csv"), LABELS[name]
    classes = None if name in NUMBERS else table[label]
    tables = train_test_split(table, test_size=0.25, random_state=0, stratify=classes)
    inputs = tables[0].drop(columns=label)
    raw, scaled = (linear_pipeline.features(inputs, on).fit(inputs) for on in (False, True))
    return [(raw.transform(x), scaled.transform(x), x[label].to_numpy()) for x in tables]


def compare(name: str, folder: Path) -> list[Any]:
    (x, their_x, y), (test_x, their_test_x, truth) = splits(name, folder)
    ours = (AdaptiveRegressor if name in NUMBERS else AdaptiveClassifier)(random_state=0)
    theirs = linear_pipeline.tuned_model(name in NUMBERS)

    def loss(model: Any, x: Any) -> float:
        if is_classifier(model):
            return log_loss(truth, model.predict_proba(x), labels=model.classes_)
        return root_mean_squared_error(truth, model.predict(x))

    clone(ours).set_params(max_iter=1).fit(x, y)  # loads the kernel
    tracemalloc.start()
    clone(ours).fit(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    took = seconds(lambda: ours.fit(x, y)), seconds(lambda: theirs.fit(their_x, y))
    losses = loss(ours, test_x), loss(theirs, their_test_x)
    row = [name, *losses, at_most(1.03, losses[0] / losses[1]), *took]
    if name not in PUBLIC:
        return [*row, took[1] / took[0], ""]
    # For each feature: its units; and in 16 settings on each core, two sums and two weights.
    tables = (3 * 8 + len(os.sched_getaffinity(0)) * 16 * 4 * 4) * x.shape[1]
    copies = max(peak - tables, 0) / (x.data.nbytes + x.indices.nbytes + x.indptr.nbytes)
    return [*row, at_least(5, took[1] / took[0]), at_most(2, copies)]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join([*PUBLIC, *TABLES]))
    names = parser.parse_args(arguments).names or [*PUBLIC, *TABLES]
    if not (folder := os.environ.get("ADAPROX_DATA")):
        parser.error("set ADAPROX_DATA to the folder that holds tables/")
    headings = "data", "adaprox", "peer", "ratio", "adaprox, s", "peer, s", "speed-up", "copies"
    show("Test loss, and the time to fit", headings, [compare(x, Path(folder)) for x in names])


if __name__ == "__main__":
    main()
