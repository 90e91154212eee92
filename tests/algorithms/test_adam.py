import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import adaprox
from tests.reference import CVXPY_TOLERANCE, PENALTIES, SETS, SHAPE, argmin, array_bytes, run

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
START = {"kernel": RNG.normal(size=(4, 3)), "bias": RNG.normal(size=3)}
GRADIENTS = jax.tree.map(lambda x: RNG.normal(size=(50, *x.shape)), START)
SCHEDULE = optax.warmup_cosine_decay_schedule(0, 0.1, 5, 50)


@pytest.mark.parametrize(
    ("name", "arguments", "keywords"),
    [
        ("adam", (0.01,), {}),
        ("adam", (SCHEDULE, 0.5, 0.9, 1e-3), {}),
        ("adamw", (0.01,), {}),
        ("adamw", (SCHEDULE,), {"weight_decay": 0.3, "mask": {"kernel": True, "bias": False}}),
        ("adamw", (0.01,), {"weight_decay": optax.linear_schedule(0, 1, 50)}),
        ("adam", (0.01, 0.8, 0.99, 1e-8, 0.1, None), {"nesterov": True}),
        ("adamw", (SCHEDULE, 0.9, 0.99, 1e-8, 0.1, None, 0.3, {"kernel": True, "bias": False}), {}),
        ("adamw", (0.01,), {"nesterov": True, "eps_root": 1e-2, "mu_dtype": None}),
    ],
)
def test_with_no_geometry_the_iterates_are_optaxs(x64, name, arguments, keywords):
    ours, theirs = (
        run(getattr(library, name)(*arguments, **keywords), START, GRADIENTS)[0]
        for library in (adaprox, optax)
    )
    chex.assert_trees_all_close(ours, theirs, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["adam", "adamw"])
def test_the_arguments_are_optaxs_in_their_order(name):
    ours, theirs = (
        [
            (p.name, p.kind, p.default)
            for p in inspect.signature(getattr(x, name)).parameters.values()
        ]
        for x in (adaprox, optax)
    )
    as_none = [(name, kind, None if name == "eps_root" else x) for name, kind, x in theirs]
    assert ours[: len(theirs)] == as_none


def test_injected_numbers_are_those_that_earlier_releases_stored():
    state = optax.inject_hyperparams(adaprox.adamw)(0.1).init(START)
    assert set(state.hyperparams) == {"learning_rate", "b1", "b2", "eps", "weight_decay"}


@pytest.mark.parametrize("nesterov", [False, True])
def test_momentum_in_bfloat16_has_optaxs_iterates_and_memory(nesterov):
    (ours, our_state), (theirs, their_state) = (
        run(library.adamw(0.01, mu_dtype=jnp.bfloat16, nesterov=nesterov), START, GRADIENTS)
        for library in (adaprox, optax)
    )
    in_float32 = run(optax.adamw(0.01, nesterov=nesterov), START, GRADIENTS)[0]
    assert abs(in_float32["kernel"] - theirs["kernel"]).max() > 1e-4
    chex.assert_trees_all_close(ours, theirs, rtol=0, atol=1e-5)
    assert array_bytes(our_state) == array_bytes(their_state) == 15 * (2 + 4)


@pytest.mark.parametrize(
    ("penalty", "constraint"),
    [("l1", "box"), ("l1, group_l2", "row_l2_ball"), ("group_linf", "none"), ("none", "l1_ball")],
)
def test_each_step_of_adamw_is_cvxpys(x64, penalty, constraint):
    p, c, rate, decay = PENALTIES[penalty], SETS[constraint], 0.2, 0.5
    rng = np.random.default_rng(1)
    start, gradients = rng.normal(size=SHAPE), rng.normal(size=(4, *SHAPE))
    optimizer = adaprox.adamw(rate, weight_decay=decay, penalty=p.ours, constraint=c.ours)
    path, m, n = run(optimizer, start, gradients)[0], 0, 0
    for t, g in enumerate(gradients, 1):
        m, n = 0.9 * m + 0.1 * g, 0.999 * n + 0.001 * g**2
        h = 1e-8 + np.sqrt(n / (1 - 0.999**t))
        linear = rate * m / (1 - 0.9**t) - h * (1 - rate * decay) * path[t - 1]
        expected = argmin(linear.ravel(), np.diag(h.ravel()), p.theirs, c.theirs, rate)
        assert_allclose(path[t], expected, atol=CVXPY_TOLERANCE)


def test_weight_decay_is_refused_by_a_rule_that_would_forget_it():
    chain = optax.chain(
        adaprox.accumulate_squared_gradients(),
        adaprox.precondition(0.1, rule="dual_averaging"),
        adaprox.decay_weights(0.1),
        adaprox.to_updates(),
    )
    with pytest.raises(ValueError, match="needs mirror descent"):
        run(chain, START, GRADIENTS)
