import jax.numpy as jnp
import numpy as np
import pytest

import adaprox
from tests.reference import run

pytestmark = pytest.mark.optimized

FACTORIES = [adaprox.adagrad, adaprox.adagrad_da, adaprox.ftrl_proximal]
DTYPES = [jnp.float32, jnp.bfloat16, jnp.float16]


def iterates(optimizer, dtype):
    rng = np.random.default_rng(0)
    start, gradients = rng.normal(size=(200, 4)), rng.normal(size=(10, 200, 4))
    path, _ = run(optimizer, jnp.asarray(start, dtype), jnp.asarray(gradients, dtype))
    return path[1:].astype(np.float64)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("factory", FACTORIES)
def test_applied_weights_are_inside_the_box(factory, dtype):
    x, bound = iterates(factory(0.5, constraint=adaprox.box(-0.1, 0.1)), dtype), np.float32(0.1)
    assert abs(x).max() <= bound
    assert (abs(x) > 0.098).mean() > 0.5


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("ball", "order"), [(adaprox.l1_ball, 1), (adaprox.l2_ball, 2)])
def test_applied_weights_are_inside_the_ball(ball, order, dtype):
    x = iterates(adaprox.adagrad(0.5, constraint=ball(0.125, axis=-1)), dtype)
    norms = np.linalg.norm(x, order, axis=-1)
    assert norms.max() <= 0.125 and np.median(norms) > 0.12


def test_applied_weights_are_on_the_simplex():
    x = iterates(adaprox.adagrad(0.5, constraint=adaprox.simplex(axis=-1)), jnp.float32)
    assert x.min() == 0 and abs(x.sum(-1) - 1).max() < 1e-6


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("factory", FACTORIES)
@pytest.mark.parametrize("penalty", [adaprox.l1(99), adaprox.group_l2(99), adaprox.linf(1e5)])
def test_applied_zeros_are_exact(factory, penalty, dtype):
    assert not iterates(factory(0.5, penalty=penalty), dtype).any()
