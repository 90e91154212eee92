import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from tests.runner.synthetic import sparse_rows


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
