"""The benchmark's files. Generated documents have RCV1's shape: about 80 words, by Zipf's law."""

import itertools
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.preprocessing import normalize

from adaprox.core.storage import replacing
from adaprox.data.files import open_binary
from adaprox.data.public.catalogue import census_file

ROWS, FEATURES = 800_000, 2**21
ROWS_IN_300_MB = 235_000
CENSUS_ROWS = 199_523
ROWS_AT_ONCE = 20_000
TELLING_WORDS = 5000


def documents(rows: int, features: int = FEATURES) -> tuple[sparse.csr_array, np.ndarray]:
    """Rows of unit length, and noisy ±1 labels that depend on the commoner words."""
    rng = np.random.default_rng(0)
    column_of = rng.permutation(features).astype(np.int32)  # as if hashed
    truth = np.zeros(features)
    truth[column_of[:TELLING_WORDS]] = rng.normal(size=min(TELLING_WORDS, features))
    parts = []
    for first in range(0, rows, ROWS_AT_ONCE):
        lengths = rng.lognormal(4.2, 0.7, min(ROWS_AT_ONCE, rows - first)).astype(int) + 1
        ranks = (10 * (features / 10 + 1) ** rng.random(lengths.sum()) - 10).astype(int)
        values = rng.uniform(0.2, 1, len(ranks)).astype(np.float32)
        ends = np.append(0, lengths.cumsum()).astype(np.int32)
        part = sparse.csr_array((values, column_of[ranks], ends), (len(lengths), features))
        part.sum_duplicates()
        parts.append(normalize(part))
    matrix = sparse.csr_array(sparse.vstack(parts))
    matrix.data = matrix.data.round(4)
    return matrix, np.where(matrix @ truth + rng.normal(0, 0.1, rows) > 0, 1, -1)


def libsvm_text(matrix: sparse.csr_array, labels: np.ndarray, path: Path) -> Path:
    """Written once: a file that is there is taken to hold these rows."""
    if not path.exists():
        with replacing(path) as file:
            for first in range(0, len(labels), ROWS_AT_ONCE):
                rows = slice(first, first + ROWS_AT_ONCE)
                part = matrix[rows].astype(float)
                part.data = part.data.round(4)  # or each would be written with 16 digits
                dump_svmlight_file(part, labels[rows], file, zero_based=False)
    return path


def document_files(rows: int, folder: Path) -> tuple[Path, Path]:
    """A training file of this many rows, and a test file of a tenth as many."""
    train, test = (folder / f"documents_{rows}.{part}.svm" for part in ("train", "test"))
    if not (train.exists() and test.exists()):
        matrix, labels = documents(rows + rows // 10)
        libsvm_text(matrix[:rows], labels[:rows], train)
        libsvm_text(matrix[rows:], labels[rows:], test)
    return train, test


def vowpal_text(libsvm: Path) -> Path:
    path = libsvm.with_suffix(".vw")
    if not path.exists():
        with libsvm.open("rb") as lines, replacing(path) as file:
            file.writelines(line.replace(b" ", b" | ", 1) for line in lines)
    return path


def census_csv(rows: int, folder: Path, quick: bool) -> Path:
    """The census's training rows, over and over; or, if `quick`, a few that need no download."""
    path = folder / f"census_{rows}.csv"
    if not path.exists():
        lines = [f"{n}, city {n % 7}, {n % 7 > 3}\n".encode() for n in range(100)]
        if not quick:
            with open_binary(census_file("data")) as source:
                lines = source.readlines()
        with replacing(path) as file:
            file.writelines(itertools.islice(itertools.cycle(lines), rows))
    return path
