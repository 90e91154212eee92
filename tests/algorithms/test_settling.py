"""Quantised training ends on settled weights, with no schedule for the latent copy."""

import jax
import numpy as np
import optax
import pytest

import adaprox

RNG, STEPS = np.random.default_rng(3), 600
X = np.float32(RNG.normal(size=(400, 32)) * np.linspace(0.5, 2, 32))
TRUTH = np.float32(RNG.normal(size=(32, 24)) * (RNG.random((32, 24)) < 0.4))
START, TERNARY = np.float32(0.1 * RNG.normal(size=TRUTH.shape)), adaprox.quantized(levels=3)


def loss(w):
    return ((X @ (w - TRUTH)) ** 2).mean()


def trained(optimizer, start=START):
    def step(carry, _):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (start, optimizer.init(start)), length=STEPS)[0][0]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("last", "rates", "start"),
    [(0, [0.01, 0.03, 0.1], START), (1, [0.01, 0.03, 0.1], START), (0, [0.1], 10 * START)],
    ids=["falling", "constant", "from afar"],
)
def test_ternary_weights_end_no_worse_than_dense_ones_that_are_rounded(last, rates, start):
    def ours(rate):
        schedule = optax.cosine_decay_schedule(1.0, STEPS, last)
        optimizer = adaprox.adam(lambda t: rate * schedule(t), constraint=TERNARY)
        return loss(trained(optimizer, start))

    rounded = adaprox.prox(trained(optax.adam(0.03)), 1.0, constraint=TERNARY)
    assert (jax.vmap(ours)(np.float32(rates)) <= loss(rounded)).all()
