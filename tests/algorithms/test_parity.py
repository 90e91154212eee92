"""The same weights as the peers, under the argument mappings of docs/migrating.md."""

import os

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from tests.reference import run

pytestmark = [pytest.mark.quick, pytest.mark.integration]

_rng = np.random.default_rng(0)
START = _rng.normal(size=12)
ZERO = np.zeros_like(START)
GRADIENTS = _rng.normal(size=(40, 12)) * np.logspace(-3, 1, 12) * (_rng.random((40, 12)) < 0.7)
DECAYING = optax.linear_schedule(0.125, 0.0, 64)


def moving_average(learning_rate, decay, delta, *momentum, penalty=None, **options):
    return optax.chain(
        adaprox.accumulate_moving_average(decay, delta=delta, **options),
        *momentum,
        adaprox.precondition(learning_rate),
        adaprox.proximal_step(penalty),
        adaprox.to_updates(),
    )


def torch_adagrad(learning_rate, eps):
    """PyTorch's formula, which adds eps outside the root."""

    def update(gradient, total, params):
        total = total + gradient**2
        return -learning_rate * gradient / (total**0.5 + eps), total

    return optax.GradientTransformation(optax.tree.zeros_like, update)


PAIRS = {
    "adagrad": (
        optax.adagrad(0.1),
        adaprox.adagrad(0.1, delta=0, initial_accumulator_value=0.1 + 1e-7),
    ),
    "adagrad with a schedule and a large eps": (
        optax.adagrad(DECAYING, initial_accumulator_value=0, eps=0.01),
        adaprox.adagrad(DECAYING, delta=0, initial_accumulator_value=0.01),
    ),
    "adagrad with eps outside the root": (
        torch_adagrad(0.1, 0.01),
        adaprox.adagrad(0.1, delta=0.01),
    ),
    "sgd": (optax.sgd(DECAYING), adaprox.ogd(DECAYING, anytime=False)),
    "adam": (
        optax.adam(0.1),
        optax.chain(
            adaprox.accumulate_moving_average(),
            adaprox.momentum(),
            adaprox.precondition(0.1),
            adaprox.to_updates(),
        ),
    ),
    "adam with other settings and a penalty of 0": (
        optax.adam(DECAYING, b1=0.5, b2=0.9, eps=0.01),
        moving_average(DECAYING, 0.9, 0.01, adaprox.momentum(0.5), penalty=adaprox.l1(0)),
    ),
    "rmsprop": (
        optax.rmsprop(0.1, eps=0.01, eps_in_sqrt=False),
        moving_average(0.1, 0.9, 0.01, debias=False),
    ),
    "rmsprop with eps in the root": (
        optax.rmsprop(0.1, eps=0.01),
        moving_average(0.1, 0.9, 0, debias=False, eps_root=0.01),
    ),
    "rmsprop with bias correction": (
        optax.rmsprop(0.1, eps=0.01, eps_in_sqrt=False, bias_correction=True),
        moving_average(0.1, 0.9, 0.01),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_every_step_is_that_of_the_peer(x64, name):
    theirs, ours = (run(optimizer, START, GRADIENTS)[0] for optimizer in PAIRS[name])
    assert_allclose(ours, theirs, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["adagrad", "adam", "rmsprop"])
def test_float32_and_complex_weights_agree_too(name):
    start, gradients = (
        {"real": np.float32(x), "complex": np.complex64(x + 1j * x[::-1])}
        for x in (START, GRADIENTS)
    )
    theirs, ours = (run(optimizer, start, gradients)[0] for optimizer in PAIRS[name])
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=0, atol=2e-5), ours, theirs)


@pytest.fixture(scope="module")
def keras(tmp_path_factory):
    settings = {"KERAS_BACKEND": "jax", "KERAS_HOME": os.fspath(tmp_path_factory.mktemp("keras"))}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        import keras
    return keras


def run_keras(keras, optimizer, start):
    weights = keras.Variable(np.float32(start))
    path = [weights.numpy()]
    for gradient in np.float32(GRADIENTS):
        optimizer.apply([gradient], [weights])
        path.append(weights.numpy())
    return np.array(path)


def as_keras_ftrl(l1=0.0, l2=0.0, beta=0.0):
    return adaprox.ftrl_proximal(
        0.3,
        penalty=adaprox.elastic_net(l1, 2 * l2),
        delta=beta,
        initial_accumulator_value=0.1,
        penalty_once=True,
    )


@pytest.mark.parametrize(
    ("l1", "l2", "beta"), [(0, 0, 0), (0.05, 0, 0), (0, 0.5, 0), (0.05, 0.5, 1)]
)
def test_keras_ftrl_from_a_zero_start(keras, l1, l2, beta):
    peer = keras.optimizers.Ftrl(
        0.3, l1_regularization_strength=l1, l2_regularization_strength=l2, beta=beta
    )
    theirs = run_keras(keras, peer, ZERO)
    ours, _ = run(as_keras_ftrl(l1, l2, beta), ZERO, GRADIENTS)
    assert_allclose(ours, theirs, rtol=0, atol=2e-6)
    assert_array_equal(ours == 0, theirs == 0)
    assert (theirs[-1] == 0).any() == (l1 > 0)


def test_keras_ftrl_forgets_a_warm_start_and_ours_keeps_it(keras):
    idle = GRADIENTS[0] == 0
    assert idle.any()
    assert_array_equal(run_keras(keras, keras.optimizers.Ftrl(0.3), START)[1, idle], 0)
    assert_array_equal(run(as_keras_ftrl(), START, GRADIENTS)[0][1, idle], np.float32(START[idle]))


def test_keras_adagrad(keras):
    theirs = run_keras(keras, keras.optimizers.Adagrad(0.1, epsilon=0.01), START)
    ours, _ = run(adaprox.adagrad(0.1, delta=0, initial_accumulator_value=0.11), START, GRADIENTS)
    assert_allclose(ours, theirs, rtol=0, atol=2e-6)


def shrink(x, amount):
    return np.sign(x) * np.maximum(abs(x) - amount, 0)


@pytest.mark.parametrize("name", ["ProximalGradientDescent", "ProximalAdagrad", "AdagradDA"])
def test_the_formulas_of_tensorflow(x64, name):
    rate, l1, l2 = 0.3, 0.02, 0.5
    penalty, metric = adaprox.elastic_net(l1, l2), {"delta": 0, "initial_accumulator_value": 0.1}
    optimizer = {
        "ProximalGradientDescent": adaprox.ogd(rate, penalty=penalty, anytime=False),
        "ProximalAdagrad": adaprox.adagrad(rate, penalty=penalty, **metric),
        "AdagradDA": adaprox.adagrad_da(rate, penalty=penalty, **metric),
    }[name]
    x = ZERO
    for t, ours in enumerate(run(optimizer, ZERO, GRADIENTS)[0][1:], start=1):
        seen = GRADIENTS[:t]
        step = rate / (1 if name == "ProximalGradientDescent" else np.sqrt(0.1 + (seen**2).sum(0)))
        if name == "AdagradDA":
            x = shrink(-step * seen.sum(0), t * step * l1) / (1 + t * step * l2)
        else:
            x = shrink(x - step * seen[-1], step * l1) / (1 + step * l2)
        assert_allclose(ours, x, rtol=0, atol=1e-12)
