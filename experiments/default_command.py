"""`adaprox run --data` beside scikit-learn's tuned linear pipeline, on rows that neither saw."""

import argparse
import csv
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import log_loss, root_mean_squared_error
from sklearn.model_selection import train_test_split

from adaprox.runner import load_model
from experiments import linear_pipeline
from experiments.benchmark.timing import Usage, adaprox_command, at_most, in_new_process, show
from experiments.reuters_stories import single_topic_stories

LABELS = {
    "insurance": "charges",
    "concrete": "strength",
    "whitewines": "quality",
    "credit": "default",
    "letterdata": "letter",
    "telco": "Churn",
    "sms": "kind",
    "reuters": "topic",
}
PIPELINE = """
import numpy as np
from experiments.linear_pipeline import fitted, read
model = fitted({train!r}, {label!r}, {regression})
np.save({out!r}, (model.predict if {regression} else model.predict_proba)(read({test!r})))
"""


class Outcome(NamedTuple):
    loss: float
    usage: Usage


def table_of(name: str, folder: Path, topics: int) -> pd.DataFrame:
    if name == "reuters":
        parts = single_topic_stories(topics)
        return pd.concat(pd.DataFrame({"text": x.texts, "topic": x.topics}) for x in parts)
    options = {"dtype": str, "keep_default_na": False}
    if name == "sms":
        path = folder / "sms_spam/SMSSpamCollection"
        return pd.read_csv(
            path, sep="\t", names=["kind", "text"], quoting=csv.QUOTE_NONE, **options
        )
    return pd.read_csv(folder / f"tables/{name}.csv", **options)


def compare(name: str, options: argparse.Namespace) -> tuple[str, Outcome, Outcome]:
    """The measure, then our outcome and the pipeline's."""
    table, label, work = table_of(name, options.data, options.topics), LABELS[name], options.work
    classes = None if name in ("insurance", "concrete") else table[label]
    train, test, run, guesses = (
        work / f"{name}{x}" for x in ("-train.csv", "-test.csv", "", ".npy")
    )
    parts = train_test_split(table, test_size=0.25, random_state=options.seed, stratify=classes)
    for part, path in zip(parts, (train, test), strict=True):
        part.to_csv(path, index=False)
    truth = linear_pipeline.read(test)[label]

    words = "run", "--data", train, "--label", label, "--out", run, "--overwrite"
    _, ours = (adaprox_command(*words) for _ in ("to compile", "to time"))
    model = load_model(run)
    regression = model.labels.kind == "regression"
    paths = {"train": str(train), "test": str(test), "out": str(guesses)}
    theirs = in_new_process(PIPELINE.format(label=label, regression=regression, **paths))
    if regression:
        losses = [
            root_mean_squared_error(truth, x) for x in (model.predict(test), np.load(guesses))
        ]
    else:
        names = np.unique(linear_pipeline.read(train)[label])
        order = [model.labels.names.index(str(each)) for each in names]
        both = model.probabilities(test)[:, order], np.load(guesses)
        losses = [log_loss(truth, x, labels=names) for x in both]
    return (
        "RMSE" if regression else "log-loss",
        Outcome(losses[0], ours),
        Outcome(losses[1], theirs),
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(LABELS))
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("ADAPROX_DATA"),
        help="holds tables/ and sms_spam/",
    )
    parser.add_argument("--work", type=Path, default=Path("runs/default_command"))
    parser.add_argument("--seed", type=int, default=0, help="of the split")
    parser.add_argument("--topics", type=int, default=20, help="the largest of Reuters")
    options = parser.parse_args(arguments)
    if options.data is None:
        parser.error("give --data, or set ADAPROX_DATA")
    options.work.mkdir(parents=True, exist_ok=True)
    rows = []
    for name in options.names or LABELS:
        measure, ours, theirs = compare(name, options)
        losses = ours.loss, theirs.loss, at_most(1.03, ours.loss / theirs.loss)
        rows.append((name, measure, *losses, *ours.usage, *theirs.usage))
    headings = [
        "file",
        "measure",
        "adaprox",
        "pipeline",
        "ratio",
        "adaprox, s",
        "GB",
        "pipeline, s",
        "GB",
    ]
    show("On a quarter of the rows, held out", headings, rows)


if __name__ == "__main__":
    main()
