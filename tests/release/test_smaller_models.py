"""The packed weights and the kept units that each release stored."""

import numpy as np
import pytest

import adaprox
from tests.release.cases import LAYER_INPUTS, LAYERS, PACKED, RELEASES, two_layers

pytestmark = pytest.mark.parametrize("release", list(RELEASES)[4:])


def stored(release, name):
    with np.load(RELEASES[release] / "smaller" / f"{name}.npz") as arrays:
        return dict(arrays)


@pytest.mark.parametrize("name", PACKED)
def test_packed_weights_come_back_bit_for_bit(release, name):
    found = adaprox.unpack(stored(release, f"{name}.packed"), like=LAYERS)
    assert {key: np.asarray(x).tobytes() for key, x in found.items()} == {
        key: x.tobytes() for key, x in stored(release, name).items()
    }


def test_kept_units_give_the_small_model(release):
    apply, like = adaprox.shrink(two_layers, LAYERS, LAYER_INPUTS, kept=stored(release, "kept"))
    small = adaprox.unpack(stored(release, "small.packed"), like=like)
    assert small["output"].shape == (4, 16)
    expected = np.load(RELEASES[release] / "smaller/outputs.npy")
    np.testing.assert_allclose(apply(small, LAYER_INPUTS), expected, atol=1e-5)
