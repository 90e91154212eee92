"""States that each release stored go on to the weights that it reached."""

import functools
import operator
import pickle
import subprocess
import sys
import tarfile
import tempfile

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization

import adaprox
from adaprox._pickled_names import MOVED
from tests.release.cases import AFTER, ESTIMATOR_ROWS, OPTIMIZERS, RELEASES, START

pytestmark = pytest.mark.integration

LIBRARIES = ("adaprox", "ml_dtypes", "numpy", "optax", "scipy")
# This case's second row waits for its first gradient, and the recorded release's penalty erased it.
ERASED = {"skipping": np.r_[0, 0, START[1], 0, 0, 0]}


class FixtureReader(pickle.Unpickler):
    """Users pickle their states, which then name their classes' modules. adaprox reads none."""

    def find_class(self, module, name):
        assert module.split(".")[0] in LIBRARIES, module
        return super().find_class(module, name)


def unpickled(path):
    with path.open("rb") as file:
        return FixtureReader(file).load()


def from_orbax(release, blank):
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(RELEASES[release] / "states.orbax.tar.xz") as archive:
            archive.extractall(folder, filter="data")
        with ocp.StandardCheckpointer() as checkpointer:
            return checkpointer.restore(folder, blank)


def from_flax(release, blank):
    return serialization.from_bytes(blank, (RELEASES[release] / "states.msgpack").read_bytes())


def from_pickle(release, blank):
    return unpickled(RELEASES[release] / "states.pickle")


@functools.cache
def restored(release):
    cases = OPTIMIZERS[release]
    blank = jax.device_get(jax.jit(lambda: {name: case.begin() for name, case in cases.items()})())
    readers = from_orbax, from_flax, from_pickle
    migrate = adaprox.lazy.migrate if release in ("0.1.0", "0.2.0") else operator.call
    return blank, {
        read.__name__: migrate(functools.partial(read, release), blank) for read in readers
    }


@pytest.mark.parametrize(("release", "name"), [(r, n) for r in RELEASES for n in OPTIMIZERS[r]])
def test_a_state_resumes(release, name):
    case, (blank, stores) = OPTIMIZERS[release][name], restored(release)
    with np.load(RELEASES[release] / "weights.npz") as expected:
        for store, states in stores.items():
            assert jax.tree.structure(states[name]) == jax.tree.structure(blank[name]), store
            weights = case.weights(case.advance(states[name], AFTER))
            # Compilers round differently, and an inner solver stops within 1e-5.
            wanted = expected[name] + ERASED.get(name, 0)
            np.testing.assert_allclose(weights, wanted, atol=2e-5, err_msg=store)


@pytest.mark.parametrize("folder", RELEASES.values(), ids=RELEASES)
def test_pickled_results_still_predict(folder):
    scores = unpickled(folder / "results.pickle").model.scores(folder / "fruit.csv")
    np.testing.assert_allclose(scores, np.load(folder / "scores.npy"), rtol=1e-6)


@pytest.mark.parametrize("release", list(RELEASES)[1:])
def test_a_pickled_estimator_goes_on_learning(release):
    estimator = unpickled(RELEASES[release] / "estimator.pickle").partial_fit(*ESTIMATOR_ROWS)
    expected = np.load(RELEASES[release] / "estimator_coef.npy")
    np.testing.assert_allclose(estimator.coef_, expected, atol=1e-5)


def test_a_plain_load_finds_each_moved_class():
    """In a process that has not imported adaprox."""
    pickles = [f"cadaprox.{old}\n{name}\n." for old in MOVED for name in MOVED[old][1].split()]
    code = "import pickle, sys; assert all(pickle.loads(x.encode()) for x in sys.argv[1:])"
    subprocess.run([sys.executable, "-c", code, *pickles], check=True)
