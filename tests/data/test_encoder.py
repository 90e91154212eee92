import json

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from adaprox.core.errors import InputError
from adaprox.data import Encoder

pytestmark = [pytest.mark.quick, pytest.mark.integration]

LIBSVM = "1 1:1000.5 2:2\n0 1:1000\n1 1:1001 3:1\n0 1:999 2:1\n"
TABLE = "x,c,t,y\n1,p,one two three,0\n,q,two three four,1\n3,p,five six seven,1\n"
KERNEL = {"centers": 3, "width": 2.5}


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (LIBSVM, {}),
        (LIBSVM, {"hash_bits": 8}),
        (LIBSVM, {"kernel": KERNEL}),
        (TABLE, {"products": [["x", "c"]]}),
        (TABLE, {"bins": 2, "hash_bits": 8, "kernel": KERNEL}),
    ],
    ids=range(5),
)
def test_a_stored_encoder_gives_the_training_features(read, write, content, keys):
    data = read(content, **keys)
    description, arrays = data.encoder.to_stored()
    restored = Encoder.from_stored(json.loads(json.dumps(description, allow_nan=False)), arrays)
    assert restored.width == data.train.features.shape[1]
    assert abs(restored.read(write(content)) - data.train.features).max() == 0


@pytest.mark.parametrize(
    "damage",
    [
        lambda description, _: description["reader"].update(kind="os.system"),
        lambda description, _: description["table"]["columns"][2].update(scale=0),
        lambda description, _: description["table"].update(factors=[]),
        lambda description, _: description.update(table=None),
        lambda _, arrays: arrays.clear(),
        lambda _, arrays: arrays.update(kernel_centers=np.ones((3, 1))),
    ],
)
def test_a_damaged_encoder_is_refused(read, damage):
    stored = read(TABLE, products=[["x", "c"]], kernel=KERNEL).encoder.to_stored()
    damage(*stored)
    with pytest.raises(InputError, match="the stored"):
        Encoder.from_stored(*stored)


def test_kernel_features_are_exact_far_from_the_origin(read):
    inputs, data = read(LIBSVM).train.features.toarray(), read(LIBSVM, kernel=KERNEL)
    centers = data.encoder.kernel.centers
    assert len({tuple(row) for row in centers} & {tuple(row) for row in inputs}) == 3
    expected = np.exp(-cdist(inputs, centers, "sqeuclidean") / 2.5)
    np.testing.assert_allclose(data.train.features, expected, rtol=1e-6)
    np.testing.assert_array_equal(data.encoder.transform(inputs), data.train.features)


def test_arrays_must_fit_the_model(read):
    with pytest.raises(InputError, match="2 features, not 3"):
        read(LIBSVM).encoder.transform(np.ones((1, 2)))
    with pytest.raises(InputError, match="trained on a table"):
        read(TABLE).encoder.transform(np.ones((1, 2)))
