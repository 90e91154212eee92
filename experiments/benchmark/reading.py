"""From text to features, beside scikit-learn's reader and pandas's."""

from argparse import Namespace

import pandas as pd
from sklearn.datasets import load_svmlight_file

from adaprox.data import DataConfig, load
from experiments.benchmark.generated import CENSUS_ROWS, ROWS_IN_300_MB, census_csv, document_files
from experiments.benchmark.timing import at_least, at_most, race, show


def measure(options: Namespace) -> None:
    path, _ = document_files(2000 if options.quick else ROWS_IN_300_MB, options.work)
    ours, theirs = race(
        lambda: load(DataConfig(train=path)), lambda: load_svmlight_file(str(path)), rounds=1
    )
    rows = [("LIBSVM, load_svmlight_file", ours, theirs, at_least(4, theirs / ours))]

    table = census_csv(200 if options.quick else CENSUS_ROWS, options.work, options.quick)
    config = DataConfig.model_validate({"train": table, "text": {}})
    ours, theirs = race(lambda: load(config), lambda: pd.read_csv(table, header=None))
    rows.append(("the census CSV, pandas.read_csv", ours, theirs, at_most(2, ours / theirs)))
    show("Reading", ["file, peer", "adaprox, s", "peer, s", "LIBSVM: speed; CSV: time"], rows)
