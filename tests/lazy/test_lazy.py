import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from adaprox import box, elastic_net, group_l2, group_linf, l1, l2_squared
from tests.reference import run

pytestmark = pytest.mark.quick

ROWS, STEPS, TOUCHED = 9, 12, 3
FIVE = ["adagrad", "adagrad_da", "ftrl_proximal", "ogd", "rda"]
LEADERS = ["adagrad_da", "ftrl_proximal", "rda"]
# Optax works schedules out in float32. These values are exact in it, however XLA fuses them.
WARM_UP = optax.linear_schedule(0.0, 0.5, 4)
BY_ROW = np.linspace(0, 0.3, ROWS)

# The algorithms, the shape of a row, and their arguments.
CASES = [
    (FIVE, (), {}),
    (FIVE, (), {"penalty": l1(0.1), "learning_rate": WARM_UP}),
    (FIVE, (2,), {"penalty": l2_squared(0.3)}),
    (FIVE, (2,), {"penalty": elastic_net(0.05, 0.2), "constraint": box(0.1, 0.7)}),
    (FIVE, (), {"penalty": elastic_net(0.05, 0.0)}),
    (FIVE, (), {"constraint": box(-BY_ROW, 0.5)}),
    (FIVE, (), {"penalty": l1(BY_ROW)}),
    (FIVE, (2,), {"penalty": l1(WARM_UP), "constraint": adaprox.l1_ball(1, axis=-1)}),
    (FIVE, (2,), {"penalty": group_linf(BY_ROW)}),
    (FIVE, (2,), {"constraint": adaprox.simplex(axis=1)}),
    (FIVE, (), {"penalty": elastic_net(1, 1, mask=False)}),
    (FIVE[:3], (), {"penalty": elastic_net(BY_ROW[::-1], BY_ROW), "delta": 0}),
    (FIVE[:3], (), {"penalty": elastic_net(0.01, 0.1), "initial_accumulator_value": 0.5}),
    (FIVE[:3], (2,), {"penalty": group_l2(0.05), "shared_axes": 1, "delta": 0.5}),
    (
        FIVE[:3],
        (2,),
        {"penalty": elastic_net(0.02, 0.3), "constraint": adaprox.l2_ball(0.5, -1), "delta": 0.5},
    ),
    (["adagrad"], (2,), {"penalty": group_linf(0.05), "delta": 0.5}),
    (["adagrad"], (), {"shared_axes": "all", "constraint": box(-0.5, 0.5)}),
    (["adagrad_da"], (), {"shared_axes": "all", "penalty": l1(0.1)}),
    (LEADERS, (2,), {"penalty": group_l2(0.1), "constraint": adaprox.l2_ball(0.5, axis=-1)}),
    (LEADERS, (), {"penalty": elastic_net(WARM_UP, 0.1), "penalty_once": True}),
    (["ogd", "rda"], (2,), {"penalty": group_l2(0.1), "anytime": False}),
    (["ogd"], (), {"penalty": elastic_net(0.05, 0.2), "learning_rate": WARM_UP}),
    (["ogd"], (), {"penalty": l2_squared(WARM_UP)}),
]


def lazy_run(optimizer, state, indices, gradients):
    """The last state, and the rows that each step read."""

    def step(state, example):
        return optimizer.update(state, *example), optimizer.gather(state, example[0])

    return jax.lax.scan(step, state, (indices, gradients))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "row", "arguments"), [(n, *case) for names, *case in CASES for n in names]
)
@pytest.mark.filterwarnings("ignore:.*applies to none of the leaves")  # one case has mask=False
def test_lazy_gives_the_dense_weights(x64, name, row, arguments):
    arguments = {"learning_rate": 0.4, **arguments}
    lazy, dense = getattr(adaprox.lazy, name)(**arguments), getattr(adaprox, name)(**arguments)

    @jax.jit
    def both(table, indices, gradients):
        def dense_step(carry, example):
            params, state = carry
            gradient = jnp.zeros_like(params).at[example[0]].add(example[1])
            updates, state = dense.update(gradient, state, params)
            return (optax.apply_updates(params, updates), state), params[example[0]]

        state, read = lazy_run(lazy, lazy.init(table), indices, gradients)
        (params, _), expected = jax.lax.scan(
            dense_step, (table, dense.init(table)), (indices, gradients)
        )
        return (lazy.materialize(state), params), (read, expected)

    @settings(max_examples=10)
    @given(seed=st.integers(0, 2**31), used=st.integers(1, ROWS - 2))
    def check(seed, used):
        rng = np.random.default_rng(seed)
        indices = rng.integers(0, used, (STEPS, TOUCHED))
        gradients = rng.normal(size=(STEPS, TOUCHED, *row))
        for ours, expected in both(rng.normal(size=(ROWS, *row)), indices, gradients):
            assert_allclose(ours, expected, atol=1e-9)

    check()


@pytest.mark.parametrize(
    ("name", "arguments", "reason"),
    [
        ("adagrad", {"penalty": l2_squared(1), "learning_rate": WARM_UP}, "l2_squared.*schedule"),
        ("adagrad", {"penalty": group_l2(1)}, "group_l2"),
        ("adagrad", {"penalty": l1(1), "shared_axes": "all"}, "shared by all rows"),
        ("adagrad", {"shared_axes": 0}, "couples the rows"),
        ("ogd", {"penalty": elastic_net(WARM_UP, 1)}, "scheduled strength"),
        ("ogd", {"penalty": l2_squared(1), "constraint": adaprox.simplex(-1)}, "simplex"),
        ("ftrl_proximal", {"shared_axes": "all"}, "idle rows"),
        ("rda", {"constraint": adaprox.l2_ball(1)}, "l2_ball couples the rows"),
        ("adagrad_da", {"penalty": group_l2(1, axis=0)}, "group_l2 couples the rows"),
    ],
)
def test_a_case_with_no_exact_catch_up_is_refused_by_name(name, arguments, reason):
    with pytest.raises(ValueError, match=reason):
        getattr(adaprox.lazy, name)(**{"learning_rate": 0.1, **arguments})


def idle(optimizer, table, steps):
    """The table after `steps` rounds that touch no row."""
    nothing = jnp.zeros(0, jnp.int32), jnp.zeros(0)
    state = jax.lax.fori_loop(
        0, steps, lambda _, s: optimizer.update(s, *nothing), optimizer.init(table)
    )
    return optimizer.materialize(state)


def test_a_tiny_l2_counts_over_a_long_gap():
    optimizer = adaprox.lazy.adagrad(0.1, penalty=elastic_net(1e-4, 1e-6), delta=10)
    assert_allclose(idle(optimizer, jnp.array([0.5]), 10**5), [0.39955], atol=1e-5)


@pytest.mark.optimized
@pytest.mark.slow
def test_the_catch_up_stays_right_after_twenty_million_steps():
    optimizer, steps = adaprox.lazy.adagrad(0.1, penalty=l1(1e-3), delta=1), 20_000_000
    nothing = jnp.zeros(0, jnp.int32), jnp.zeros(0)
    state = optimizer.init(jnp.array([3000.0, 0.0]))
    state = jax.lax.fori_loop(0, steps, lambda _, s: optimizer.update(s, *nothing), state)
    assert_allclose(optimizer.materialize(state)[0], 1000, rtol=1e-6)
    state = optimizer.update(state, [1], [-1.0])
    before = optimizer.gather(state, 1)
    after = optimizer.gather(optimizer.update(state, *nothing), 1)
    assert_allclose(before - after, 1e-4 / 2, rtol=1e-3)


def test_a_repeated_index_is_summed_before_it_is_squared():
    optimizer = adaprox.lazy.adagrad(1.0, delta=0)
    state = optimizer.update(optimizer.init(jnp.zeros(5)), [3, 3], [1.0, 2.0])
    assert_array_equal(state.table[3], [-1, 9])


@pytest.mark.parametrize("name", FIVE)
def test_an_index_out_of_range_touches_no_row(name):
    optimizer = getattr(adaprox.lazy, name)(0.1)
    state = optimizer.init(jnp.arange(1.0, 5))
    indices, gradients = jnp.array([4, -2, -1, 1, 2**30]), jnp.ones(5)
    with pytest.raises(IndexError, match="index 4 is outside"):
        optimizer.update(state, indices, gradients)
    assert_array_equal(jax.jit(optimizer.gather)(state, indices), [0, 0, 0, 2, 0])
    state = jax.jit(optimizer.update)(state, indices, gradients)
    assert_allclose(optimizer.materialize(state), [1, 1.9, 3, 4])
    assert state.out_of_range == 3


@pytest.mark.parametrize("name", FIVE)
def test_a_saved_state_resumes_bit_for_bit(name, tmp_path):
    optimizer = getattr(adaprox.lazy, name)(0.3, penalty=elastic_net(0.01, 0.1))
    rng = np.random.default_rng(0)
    indices, gradients = rng.integers(0, 20, (2, 10, 3)), rng.normal(size=(2, 10, 3))
    steps = jax.jit(lambda state, half: lazy_run(optimizer, state, *half)[0])
    middle = steps(optimizer.init(rng.normal(size=20)), (indices[0], gradients[0]))
    np.savez(tmp_path / "state.npz", *jax.tree.leaves(middle))
    with np.load(tmp_path / "state.npz") as saved:
        restored = jax.tree.structure(optimizer.init(np.zeros(20))).unflatten(saved.values())
    ends = [steps(state, (indices[1], gradients[1])) for state in (middle, restored)]
    assert_array_equal(*map(optimizer.materialize, ends))


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("name", FIVE)
@pytest.mark.parametrize("shape", [(2**16,), (2**16, 4)])
def test_the_compiled_step_copies_no_table(name, shape):
    optimizer = getattr(adaprox.lazy, name)(0.1, penalty=l1(1e-3))

    def step(state, indices):
        rows = optimizer.gather(state, indices)
        return optimizer.update(state, indices, rows - 1), rows.sum()

    def many(state, indices):
        return jax.lax.scan(step, state, indices)

    state = jax.eval_shape(optimizer.init, jnp.zeros(shape))
    for function, indices in (step, jnp.arange(8)), (many, jnp.arange(16).reshape(2, 8)):
        compiled = jax.jit(function, donate_argnums=0).lower(state, indices).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < shape[0]
        assert not re.search(r"\[65536,\S* copy\(", compiled.as_text())


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.complex64])
def test_tables_keep_their_dtype_and_indices_their_shape(dtype):
    arguments = {"learning_rate": 0.5, "penalty": l1(0.25), "delta": 1.0}
    optimizer, table = adaprox.lazy.adagrad(**arguments), jnp.ones((4, 2), dtype)
    state = optimizer.update(optimizer.init(table), [[0, 1], [2, -1]], jnp.ones((2, 2, 2), dtype))
    expected, _ = run(adaprox.adagrad(**arguments), table, table.at[3].set(0)[None])
    assert optimizer.gather(state, [[0], [3]]).shape == (2, 1, 2)
    assert optimizer.materialize(state).dtype == dtype
    assert_array_equal(optimizer.materialize(state), expected[-1])


def test_misshapen_input_is_named():
    optimizer = adaprox.lazy.ogd(0.1)
    state = optimizer.init(jnp.zeros((4, 2)))
    with pytest.raises(ValueError, match=r"row_grads must have the shape \(1, 2\)"):
        optimizer.update(state, [0], [1.0, 2.0])
    with pytest.raises(TypeError, match="indices must be integers"):
        optimizer.gather(state, [0.5])
    with pytest.raises(ValueError, match="table must hold floats"):
        optimizer.init(jnp.arange(3))
