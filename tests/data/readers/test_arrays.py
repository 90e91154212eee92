import gzip
import io
import struct

import numpy as np
import pytest
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.data import DataConfig, from_arrays, load

pytestmark = [pytest.mark.quick, pytest.mark.integration]

X, Y = np.array([[1.0, 0], [0, 2], [3, 4]]), np.array([5, 3, 5])


def npz(**arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def idx(array):
    return struct.pack(f">4B{array.ndim}I", 0, 0, 8, array.ndim, *array.shape) + array.tobytes()


@pytest.mark.parametrize("layout", [sparse.coo_matrix, sparse.csc_array, sparse.lil_array])
def test_any_sparse_layout_becomes_csr(layout):
    data = from_arrays(layout(X), Y, X[:1], [3.0])
    assert isinstance(data.train.features, sparse.csr_array)
    np.testing.assert_array_equal(data.train.features.toarray(), np.float32(X), strict=True)
    assert data.test.features.toarray().tolist() == [[1, 0]]
    assert (data.labels.names, data.test.targets.tolist()) == (("3", "5"), [0])


def test_indices_are_sorted_and_summed_in_a_copy():
    parts = np.float32([1, 2, 4]), np.int64([1, 0, 1]), np.int64([0, 3, 3])
    original = sparse.csr_array(parts)
    features = from_arrays(original, ["a", "b"]).train.features
    assert (features.indices.tolist(), features.data.tolist()) == ([0, 1], [2, 5])
    assert features.indices.dtype == np.int32
    assert (original.indices.tolist(), original.data.tolist()) == ([1, 0, 1], [1, 2, 4])


def test_a_matrix_of_targets_is_multilabel():
    data = from_arrays(X, sparse.csr_array([[1, 0], [1, 1], [0, 0]]), queries=[7, 7, 8])
    taken = data.train.take(np.array([2, 1]))
    assert data.labels.kind == "multilabel"
    assert taken.targets.tolist() == [[False, False], [True, True]]
    assert (taken.features.tolist(), taken.queries.tolist()) == ([[3, 4], [0, 2]], [8, 7])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.where(X == 2, np.nan, X), Y), "row 1: NaN"),
        ((sparse.csr_array(np.where(X == 3, 1e300, X)), Y), "row 2: .* too large"),
        ((X[0], Y), "rows and columns"),
        ((X * 1j, Y), "real numbers"),
        ((np.ma.masked_equal(X, 2), Y), "masked"),
        ((sparse.csr_array((3, 2**40)), Y), "the limit is 268,435,456"),
        ((X, Y[:2]), "3 rows of features, but 2 labels"),
        ((X, [1, np.nan, 0]), "row 1: the label is missing"),
        ((X, X), "matrix of 0 and 1"),
        ((X, Y, X), "both test_features and test_targets"),
        ((X, Y, X[:, :1], Y), "1 features, not 2"),
        ((X, Y, X, X > 0), "not shaped as in training"),
        ((X, X > 0, X, [0, 1, 1]), "not shaped as in training"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        from_arrays(*arguments)


def test_npz_holds_dense_or_sparse_features(read, write, assert_same):
    expected = from_arrays(X, Y, queries=[1, 1, 2]).train
    assert_same(read(gzip.compress(npz(X=X, y=Y, qid=[1, 1, 2]))).train, expected)

    file = io.BytesIO()
    sparse.save_npz(file, sparse.csc_array(X))
    with np.load(io.BytesIO(file.getvalue())) as parts:
        data = read(npz(**parts, y=Y))
    np.testing.assert_array_equal(data.train.features.toarray(), X)
    np.testing.assert_array_equal(data.encoder.read(write(file.getvalue())).toarray(), X)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npz(X=X, y=Y.astype(object)), "not a usable .npz file"),
        (npz(X=X, y=Y)[:-30], "not a usable .npz file"),
        (npz(data=[1.0], indices=[9], indptr=[0, 1], shape=[1, 2]), "not a usable .npz file"),
        (npz(features=X), "expected an array `X` or a CSR matrix, but found features"),
        (npz(X=X), "no labels"),
        (idx(np.zeros((2, 2), np.uint8))[:-1], "cut off"),
        (struct.pack(">4B2I", 0, 0, 8, 2, 2**31, 2**31), "the array would hold"),
    ],
    ids=["pickled", "cut-off", "index", "names", "unlabelled", "idx-cut-off", "idx-huge"],
)
def test_bad_binary_files_are_refused(read, content, message):
    with pytest.raises(InputError, match=f"train: {message}"):
        read(content)


def test_idx_images_are_scaled_and_find_their_labels(write):
    images = write(idx(np.uint8([[[0, 255]], [[51, 0]]])), "a-images-idx3-ubyte")
    labels = write(idx(np.uint8([7, 2])), "a-labels-idx1-ubyte")
    config = DataConfig(train=images)
    train = load(config).train
    np.testing.assert_array_equal(train.features, np.float32([[0, 1], [0.2, 0]]), strict=True)
    assert train.targets.tolist() == [1, 0]
    assert config.files() == [images, labels]
