"""States that the first release stored go on to the weights that it reached."""

import pickle
import tarfile

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization

from tests.release.cases import AFTER, OPTIMIZERS, STORED


class FixtureReader(pickle.Unpickler):
    """Users pickle their states, which then name their classes' modules. adaprox reads none."""

    def find_class(self, module, name):
        assert module.split(".")[0] in ("adaprox", "numpy", "optax", "scipy"), module
        return super().find_class(module, name)


def unpickled(name):
    with (STORED / name).open("rb") as file:
        return FixtureReader(file).load()


@pytest.fixture(scope="module")
def restored(tmp_path_factory):
    blank = jax.device_get(jax.jit(lambda: {k: case.begin() for k, case in OPTIMIZERS.items()})())
    folder = tmp_path_factory.mktemp("orbax")
    with tarfile.open(STORED / "states.orbax.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    with ocp.StandardCheckpointer() as checkpointer:
        from_orbax = checkpointer.restore(folder, blank)
    from_flax = serialization.from_bytes(blank, (STORED / "states.msgpack").read_bytes())
    return blank, {"orbax": from_orbax, "flax": from_flax, "pickle": unpickled("states.pickle")}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_state_resumes(name, restored):
    case, (blank, stores) = OPTIMIZERS[name], restored
    with np.load(STORED / "weights.npz") as expected:
        for store, states in stores.items():
            assert jax.tree.structure(states[name]) == jax.tree.structure(blank[name]), store
            weights = case.weights(case.advance(states[name], AFTER))
            # Compilers round differently, and an inner solver stops within 1e-5.
            np.testing.assert_allclose(weights, expected[name], atol=2e-5, err_msg=store)


def test_pickled_results_still_predict():
    scores = unpickled("results.pickle").model.scores(STORED / "fruit.csv")
    np.testing.assert_allclose(scores, np.load(STORED / "scores.npy"), rtol=1e-6)
