import numpy as np
import pytest
from scipy import sparse

from adaprox.data import DataConfig, load


@pytest.fixture
def write(tmp_path):
    def write(content, name="data"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """Loads a training file, and perhaps a test file, given by their content."""

    def read(train, test=None, *, regression=False, **keys):
        paths = {"train": write(train, "train"), "test": test and write(test, "test")}
        return load(DataConfig(**paths, **keys), regression=regression)

    return read


@pytest.fixture(scope="session")
def assert_same():
    """Compares two sets of examples exactly."""

    def assert_same(actual, expected):
        assert sparse.issparse(actual.features) == sparse.issparse(expected.features)
        features = [sparse.csr_array(examples.features) for examples in (actual, expected)]
        assert features[0].shape == features[1].shape
        assert (features[0] != features[1]).nnz == 0
        np.testing.assert_array_equal(actual.targets, expected.targets, strict=True)
        np.testing.assert_array_equal(actual.queries, expected.queries)

    return assert_same
