import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adaprox

pytestmark = pytest.mark.quick

START = np.random.default_rng(0).uniform(1, 2, (40, 25)).astype(np.float32)


def kept_in_each_step(budget, steps=12):
    """The gradients are large enough that every pruned weight would come back."""
    optimizer = adaprox.ogd(1.0, anytime=False, constraint=budget)

    def step(carry, _):
        updates, state = optimizer.update(carry[0] - START, carry[1], carry[0])
        x = optax.apply_updates(carry[0], updates)
        return (x, state), x != 0

    return jax.lax.scan(step, (jnp.asarray(START), optimizer.init(START)), length=steps)[1]


BUDGETS = {
    "a share": (lambda ramp: adaprox.top_k(0.1, ramp=ramp), 100, 1),
    "a count": (lambda ramp: adaprox.top_k(100, per_leaf=True, ramp=ramp), 100, 1),
    "groups": (lambda ramp: adaprox.top_groups(0.25, ramp=ramp), 250, 25),
    "runs": (lambda ramp: adaprox.n_of_m(2, 4, ramp=ramp), 500, 1),
}


@pytest.mark.parametrize(("ramp", "first", "last"), [(8, 0, 8), ((3, 9), 3, 9)])
@pytest.mark.parametrize("name", BUDGETS)
def test_a_budget_falls_from_dense_on_optax_s_cubic(name, ramp, first, last):
    build, final, group = BUDGETS[name]
    counts = kept_in_each_step(build(ramp)).sum((1, 2))
    expected = optax.polynomial_schedule(START.size, final, 3, last - first, first)(np.arange(12))
    assert abs(counts - expected).max() <= group
    assert set(counts[: first + 1].tolist()) == {START.size} and set(counts[last:].tolist()) == {
        final
    }


def test_on_a_ramp_each_run_keeps_its_best_and_the_layer_the_best_of_the_rest():
    kept = np.asarray(kept_in_each_step(adaprox.n_of_m(2, 4, ramp=8), 3)[-1])
    runs = START.reshape(10, 4, 25)
    is_best = (runs > np.median(runs, 1, keepdims=True)).reshape(START.shape)
    assert kept[is_best].all() and START[kept & ~is_best].min() > START[~kept].max()


def test_a_ramp_of_no_length_prunes_at_once_and_may_be_traced():
    counts = jax.vmap(lambda t: kept_in_each_step(adaprox.top_k(5, ramp=(t, t)), 3).sum((1, 2)))
    assert counts(jnp.arange(3)).tolist() == [[5, 5, 5], [1000, 5, 5], [1000, 1000, 5]]


@pytest.mark.parametrize(
    "ramp", [-1, 0.5, (5, 2), (1, 2, 3), np.nan, "10", optax.constant_schedule(1)]
)
def test_a_bad_ramp_is_refused(ramp):
    with pytest.raises((ValueError, TypeError), match="the ramp of top_k"):
        adaprox.top_k(0.1, ramp=ramp)
