import gzip

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from adaprox.data.public import rcv1
from tests.synthetic import sparse_rows


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    """A current folder with train.svm, test.svm and sweep.yaml."""
    features, scores = sparse_rows(np.random.default_rng(0), 600)
    labels = np.where(scores[:, 0] > 0, 1, -1)
    dump_svmlight_file(features[:400], labels[:400], str(tmp_path / "train.svm"))
    dump_svmlight_file(features[400:], labels[400:], str(tmp_path / "test.svm"))
    (tmp_path / "sweep.yaml").write_text(
        "data: {train: train.svm, test: test.svm}\n"
        "loss: logistic\n"
        "seeds: [0, 1]\n"
        "algorithms:\n"
        "  - name: adagrad_da\n"
        "    learning_rate: [0.001, 1]\n"
        "    penalty: {l1: [0, 1e-2]}\n"
    )
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def small_rcv1(tmp_path, monkeypatch):
    """Eight documents in the published layout. Document n has the one value n."""
    lines = [f"{2280 + n}  {n}:{n}\n" for n in range(1, 9)]
    above = {"CCAT": 6, "ECAT": 2, "GCAT": 4}
    topics = [f"{t} {2280 + n} 1\n" for n in range(8, 0, -1) for t in above if n > above[t]]
    (tmp_path / "rcv1").mkdir(parents=True)
    for remote, part in zip(rcv1.FILES, [lines[4:], *lines[:4], topics], strict=True):
        (tmp_path / remote.path).write_bytes(gzip.compress("".join(part).encode()))
    monkeypatch.setenv("ADAPROX_DATA", str(tmp_path))
