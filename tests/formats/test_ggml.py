"""ggml's types, with the `gguf` package as the judge of their bytes."""

import gguf
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_array_equal

import adaprox

TYPES = "q8_0 q5_0 q4_0 q5_1 q4_1 iq4_nl iq4_xs q6_k q3_k q5_k q4_k q2_k tq2_0 mxfp4".split()  # noqa: SIM905
EACH_FAMILY = "q4_0", "q4_k"
each_type = pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.quick] * (x in EACH_FAMILY)) for x in TYPES],
)
SHAPE = 512, 6


def weights(seed):
    """Each output has another spread, and some have heavy tails, an offset or outliers."""
    rng = np.random.default_rng(seed)
    w = np.stack([rng.standard_t(rng.choice([2, 5, 50]), SHAPE[0]) for _ in range(SHAPE[1])], 1)
    return np.float32(
        (w + rng.choice([0, 0, 1, -3], SHAPE[1])) * 10 ** rng.uniform(-2, 1, SHAPE[1])
    )


def as_gguf_reads(leaf):
    return gguf.quants.dequantize(
        leaf.blocks(), gguf.GGMLQuantizationType[leaf.format.name.upper()]
    ).T


def step_of(name):
    return jax.jit(lambda v, h: adaprox.prox(v, h, constraint=adaprox.quantized(format=name)))


@each_type
def test_gguf_reads_what_prox_gives(name):
    step = step_of(name)
    for seed in range(5):
        x = step(weights(seed), abs(weights(seed + 9)) ** (seed % 2))
        leaf = adaprox.encode(x, adaprox.quantized(format=name))
        assert_array_equal(adaprox.decode(leaf), x)
        assert_array_equal(as_gguf_reads(leaf), x)


@each_type
def test_gguf_reads_what_compress_gives(name):
    for seed in range(2):
        x, w = np.random.default_rng(seed).standard_normal((64, SHAPE[0]), "f"), weights(seed)
        given = (lambda w, x: (x @ w).mean()), w, [x], adaprox.quantized(format=name)
        leaf = adaprox.compress(*given, quick=True, progress=False, encode=True)
        assert_array_equal(as_gguf_reads(leaf), adaprox.decode(leaf))
    assert_array_equal(adaprox.decode(leaf), adaprox.compress(*given, quick=True, progress=False))


@each_type
def test_gguf_reads_what_training_gives(name):
    constraint = adaprox.quantized(format=name)
    optimizer = adaprox.adam(optax.linear_schedule(0.03, 0, 300), constraint=constraint)

    @jax.jit
    def trained(w, goal):
        def step(carry, _):
            updates, state = optimizer.update(carry[0] - goal, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (w, optimizer.init(w)), length=300)[0]

    for seed in range(2):
        start, goal = np.random.default_rng(seed).standard_normal((2, *SHAPE), "f") / 4
        w, state = trained(start, goal)
        leaf = adaprox.encode(w, constraint, state)
        assert_array_equal(as_gguf_reads(leaf), adaprox.decode(leaf))
        np.testing.assert_allclose(adaprox.decode(leaf), w, rtol=0, atol=2e-7)
        rounded = step_of(name)(goal, np.ones_like(goal))
        assert ((w - goal) ** 2).sum() < 1.5 * ((rounded - goal) ** 2).sum() + 0.02 * (
            goal**2
        ).sum()


@each_type
def test_blocks_of_zeros_and_of_tiny_or_huge_weights_give_finite_bytes(name):
    w = weights(0) / abs(weights(0)).max(0) * np.float32([0, 1e-30, 1e-7, 1e7, 1e30, 3e38])
    x = step_of(name)(w, np.ones_like(w))
    assert np.isfinite(x).all() and not x[:, 0].any()
    assert_array_equal(as_gguf_reads(adaprox.encode(x, adaprox.quantized(format=name))), x)
    assert np.isnan(step_of(name)(jnp.asarray(w).at[0, 0].set(np.inf), np.ones_like(w))[0, 0])


@pytest.mark.parametrize("name", ["q8_0", "q5_0", "q4_0", "q5_1", "q4_1", "tq2_0", "mxfp4"])
def test_ggufs_own_blocks_are_in_the_set_and_no_closer_than_ours(name):
    kind, w = gguf.GGMLQuantizationType[name.upper()], weights(1)
    theirs = gguf.quants.dequantize(gguf.quants.quantize(w.T, kind), kind).T
    assert_array_equal(
        adaprox.decode(adaprox.encode(theirs, adaprox.quantized(format=name))), theirs
    )
    step, ones = step_of(name), np.ones_like(w)
    assert_array_equal(step(theirs, ones), theirs)
    errors = [((x - w) ** 2).reshape(2, 256, -1).sum(1) for x in (step(w, ones), theirs)]
    assert (errors[0] <= errors[1] * 1.00001).all()
