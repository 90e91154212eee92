"""Reading LIBSVM text, beside scikit-learn's reader."""

from argparse import Namespace

from sklearn.datasets import load_svmlight_file

from adaprox.data import DataConfig, load
from experiments.benchmark.generated import ROWS_IN_300_MB, document_files
from experiments.benchmark.timing import at_least, race, show


def measure(options: Namespace) -> None:
    path, _ = document_files(2000 if options.quick else ROWS_IN_300_MB, options.work)
    ours, theirs = race(
        lambda: load(DataConfig(train=path)), lambda: load_svmlight_file(str(path)), rounds=3
    )
    show(
        f"Reading {path.stat().st_size / 1e6:.0f} MB of LIBSVM text",
        ["adaprox, s", "load_svmlight_file, s", "speed-up"],
        [(ours, theirs, at_least(4, theirs / ours))],
    )
