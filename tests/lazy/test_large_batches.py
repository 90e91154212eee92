"""Batches that are hashed and cut into chunks, sparse Adam, and tables that grow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from adaprox.lazy.repeated_indices import first_positions
from tests.reference import run

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "indices",
    [
        RNG.integers(2**31, size=5000),
        RNG.zipf(1.1, 5000) % 2**20,
        np.arange(600) << 20,
        np.zeros(512, int),
    ],
    ids=["distinct", "zipf", "strided", "equal"],
)
def test_first_positions_are_numpys(indices):
    _, first, inverse = np.unique(indices, return_index=True, return_inverse=True)
    assert_array_equal(jax.jit(first_positions)(np.int32(indices)), first[inverse])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("adagrad", {}),
        ("adagrad", {"penalty": adaprox.l1(0.01 * RNG.random((3000, 1)))}),
        ("adagrad", {"shared_axes": "all"}),
        ("ftrl_proximal", {"penalty": adaprox.group_l2(1.0)}),
        ("ogd", {"penalty": adaprox.elastic_net(0.01, 0.1)}),
    ],
)
def test_a_large_batch_gives_the_dense_weights(name, keys):
    rng = np.random.default_rng(1)
    indices, gradients = (
        rng.integers(-1, 3000, (4, 2500)),
        np.float32(rng.normal(size=(4, 2500, 64))),
    )
    indices[1] = -1
    whole = np.zeros((4, 3001, 64), np.float32)
    np.add.at(whole, (np.arange(4)[:, None], indices), gradients)
    expected = run(getattr(adaprox, name)(0.1, **keys), jnp.zeros((3000, 64)), whole[:, :-1])[0][-1]
    lazy = getattr(adaprox.lazy, name)(0.1, **keys)
    state, update = lazy.init(jnp.zeros((3000, 64))), jax.jit(lazy.update)
    for batch in zip(indices, gradients, strict=True):
        state = update(state, *batch)
    assert_allclose(lazy.gather(state, np.arange(3000)), expected, atol=1e-6)


def test_sparse_adam_equals_a_plain_loop(x64):
    rng, lazy = np.random.default_rng(2), adaprox.lazy.sparse_adam(0.1, 0.8, 0.99, 1e-3)
    x, m, n = rng.normal(size=(6, 2)), np.zeros((6, 2)), np.zeros((6, 2))
    state = lazy.init(x.copy())
    for t in range(1, 12):
        indices, gradients = rng.integers(6, size=3), rng.normal(size=(3, 2))
        state = lazy.update(state, indices, gradients)
        for row in set(indices):
            g = gradients[indices == row].sum(0)
            m[row], n[row] = 0.8 * m[row] + 0.2 * g, 0.99 * n[row] + 0.01 * g**2
            x[row] -= 0.1 * np.sqrt(1 - 0.99**t) / (1 - 0.8**t) * m[row] / (np.sqrt(n[row]) + 1e-3)
    assert_allclose(lazy.materialize(state), x, atol=1e-12)


@pytest.mark.parametrize("name", ["adagrad", "adagrad_da", "ftrl_proximal", "ogd", "sparse_adam"])
def test_a_grown_table_goes_on_as_one_that_was_always_large(name):
    lazy = getattr(adaprox.lazy, name)(
        0.1, **{} if name == "sparse_adam" else {"penalty": adaprox.l1(0.1)}
    )
    small, large = (
        lazy.update(lazy.init(jnp.zeros((n, 2))), np.arange(2), np.ones((2, 2))) for n in (2, 5)
    )
    ends = [lazy.update(x, np.array([0, 4]), np.ones((2, 2))) for x in (lazy.grow(small, 3), large)]
    assert_array_equal(*map(lazy.materialize, ends))


def test_new_rows_start_at_their_values():
    lazy = adaprox.lazy.ogd(1.0, penalty=adaprox.l1(0.5))
    state = lazy.update(lazy.init(jnp.zeros((1, 2))), np.array([0]), np.ones((1, 2)))
    assert lazy.materialize(lazy.grow(state, np.float32([[3, 4]]))).tolist() == [
        [-0.5, -0.5],
        [3, 4],
    ]
    with pytest.raises(ValueError, match=r"rows of shape \(2,\)"):
        lazy.grow(state, np.ones((1, 3)))
