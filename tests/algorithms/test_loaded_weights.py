"""Training goes on from weights that were loaded after `init`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import adaprox

pytestmark = [pytest.mark.quick, pytest.mark.integration]

OPTIMIZERS = {
    "quantized": adaprox.adam(1e-3, constraint=adaprox.quantized(8)),
    "latent": adaprox.adam(1e-3, constraint=adaprox.top_k(0.5), latent=0.9),
    "adagrad_da": adaprox.adagrad_da(1e-3),
    "ftrl_proximal": adaprox.ftrl_proximal(1e-3),
    "center": adaprox.adam(1e-3, penalty=adaprox.l1(1.0, center="init")),
    "centered_set": adaprox.adam(1e-3, constraint=adaprox.l2_ball(0.1, center="init")),
    "stabilized_ogd": adaprox.stabilized_ogd(1e-3),
    "doubling_trick": adaprox.doubling_trick(lambda t: adaprox.rda(1e-3 / t)),
    "entropic": adaprox.entropic_dual_averaging(1.0),
    "mirror_map": adaprox.strongly_convex_ogd(curvature=9, mirror_map=adaprox.p_norm_map(1.5)),
    "master": adaprox.with_master_weights(adaprox.adagrad_da(1e-2)),
}


def after(optimizer, state, params, steps):
    def step(carry, _):
        updates, state = optimizer.update(jnp.cos(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, state), length=steps)[0]


def weights(name, seed, size=8):
    dtype = jnp.bfloat16 if name == "master" else jnp.float32
    return jnp.asarray(np.random.default_rng(seed).normal(size=size), dtype)


@pytest.mark.parametrize(("name", "size"), [*((x, 8) for x in OPTIMIZERS), ("adagrad_da", 2**15)])
def test_it_is_as_if_init_had_been_given_them(name, size):
    optimizer, blank, loaded = OPTIMIZERS[name], weights(name, 0, size), weights(name, 1, size)
    found, expected = (after(optimizer, optimizer.init(x), loaded, 4)[0] for x in (blank, loaded))
    chex.assert_trees_all_equal(found, expected)


@pytest.mark.parametrize("edit", [jnp.negative, lambda x: 5 * x, lambda x: x / 5])
@pytest.mark.parametrize("name", ["quantized", "latent"])
def test_a_latent_copy_follows_a_leaf_that_is_replaced(name, edit):
    optimizer, start = OPTIMIZERS[name], weights(name, 0)
    params, state = after(optimizer, optimizer.init(start), start, 3)
    assert_allclose(after(optimizer, state, edit(params), 1)[0], edit(params), atol=0.05)


def test_a_master_copy_follows_each_weight_that_is_edited():
    optimizer, start = adaprox.with_master_weights(optax.sgd(1e-3)), jnp.ones(2, jnp.bfloat16)
    params, state = after(optimizer, optimizer.init(start), start, 3)
    params, state = after(optimizer, state, params.at[0].set(0), 1)
    assert_allclose(state.master, [-1e-3, 1 - 4e-3 * np.cos(1)], rtol=5e-3)
    assert params[1] < 1
