"""Small learnable data sets."""

import numpy as np
from scipy import sparse

from adaprox.runner import from_arrays

WIDTH = 40


def sparse_rows(rng, rows):
    """Ragged rows, some of them empty, and three true scores for each."""
    present = rng.random((rows, WIDTH)) < rng.choice(
        [0, 0.1, 0.2, 0.7], (rows, 1), p=[0.02, 0.5, 0.4, 0.08]
    )
    features = sparse.csr_array((present * rng.normal(size=present.shape)).astype(np.float32))
    return features, features @ rng.normal(size=(WIDTH, 3)) + 0.1


def arrays(kind, seed=0, rows=300):
    features, scores = sparse_rows(np.random.default_rng(seed), rows + 100)
    targets = {
        "binary": (scores[:, 0] > 0).astype(int),
        "multiclass": scores.argmax(1),
        "multilabel": (scores > 0).astype(int),
        "regression": scores[:, 0],
        "counts": np.random.default_rng(seed).poisson(np.exp(scores[:, 0].clip(-3, 3) / 2)),
    }[kind]
    return features[:rows], targets[:rows], features[rows:], targets[rows:]


def dataset(kind, seed=0, rows=300, dense=False):
    parts = [x.toarray() if dense and sparse.issparse(x) else x for x in arrays(kind, seed, rows)]
    return from_arrays(*parts, regression=kind in ("regression", "counts"))
