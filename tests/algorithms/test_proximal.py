"""The exact step round any optimiser, and the latent copy."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from tests import membership
from tests.algorithms.test_networks import last, train
from tests.membership import is_on_a_grid
from tests.reference import CVXPY_TOLERANCE, array_bytes, run

RNG = np.random.default_rng(0)
START = {"kernel": RNG.normal(size=(8, 3)), "bias": RNG.normal(size=3)}
GRADIENTS = jax.tree.map(lambda x: RNG.normal(size=(30, *x.shape)), START)
SCHEDULE = optax.cosine_decay_schedule(0.1, 40)
X, Y = RNG.normal(size=(30, 8)), RNG.normal(size=30)


def least_squares(w, _):
    return X.T @ (X @ w - Y) / len(Y)


@pytest.mark.parametrize(
    "terms",
    [
        {"penalty": adaprox.l1(0.3, mask="kernel"), "constraint": adaprox.box(-1, 1)},
        {"penalty": adaprox.group_l2(lambda t: 0.1 * t, axis=0, center="init"), "latent": 0.9},
        {"constraint": adaprox.top_k(0.25, ramp=10)},
        {"constraint": adaprox.quantized(3, mask="kernel")},
        {"constraint": adaprox.sphere(2.0)},
    ],
    ids=["l1_in_a_box", "scheduled", "top_k", "quantized", "sphere"],
)
def test_round_optax_adam_it_gives_the_iterates_of_adaprox_adam(x64, terms):
    wrapped = adaprox.proximal(
        optax.adamw(SCHEDULE), learning_rate=SCHEDULE, metric="adam", **terms
    )
    found, expected = (
        run(each, START, GRADIENTS)[0] for each in (wrapped, adaprox.adamw(SCHEDULE, **terms))
    )
    chex.assert_trees_all_close(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("optimizer", "metric", "latent", "strength"),
    [
        (optax.sgd(0.2), "euclidean", None, 0.1),
        (optax.sgd(0.2), "euclidean", 0.9, 0.1),
        (optax.sgd(0.2), "euclidean", 0.9, lambda _: 0.1),
        (optax.sgd(0.2), "euclidean", 1.0, 0.1),
        (optax.adagrad(0.2, 0, 0), adaprox.accumulate_squared_gradients(delta=0), None, 0.1),
    ],
    ids=["sgd", "fading", "scheduled", "straight_through", "adagrad"],
)
def test_in_the_optimisers_own_metric_it_reaches_the_lasso(
    x64, optimizer, metric, latent, strength
):
    w = cp.Variable(8)
    cp.Problem(cp.Minimize(cp.sum_squares(X @ w - Y) / 60 + 0.1 * cp.norm1(w))).solve(cp.CLARABEL)
    wrapped = adaprox.proximal(
        optimizer, penalty=adaprox.l1(strength), learning_rate=0.2, metric=metric, latent=latent
    )
    found = last(train(wrapped, jnp.ones(8), least_squares, 2000))
    assert_allclose(found, w.value, atol=CVXPY_TOLERANCE)
    assert_array_equal(found == 0, abs(w.value) < 1e-6)
    assert 0 < np.count_nonzero(found) < 8


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("optimizer", "dtype"),
    [("muon", np.float32), ("lion", jnp.bfloat16), ("adafactor", np.float32)],
)
def test_every_set_holds_after_every_step(optimizer, dtype):
    """The tests on four devices give each optimiser the other dtype."""
    membership.assert_every_set_holds(membership.paths_in_every_set(optimizer, dtype))


def test_weights_outside_a_set_would_be_seen():
    dense = RNG.normal(size=(16, 8))
    assert not any(holds(dense, 1e-2) for _, holds in membership.SETS.values())
    assert not is_on_a_grid(np.float32([[1], [np.nextafter(2, 3, dtype="f")]]), 15)
    assert not is_on_a_grid([[1], [8]], 15) and not is_on_a_grid([[-1], [3]], 4, symmetric=False)


@pytest.mark.quick
@pytest.mark.parametrize("latent", [0.7, 1.0, optax.linear_schedule(1.0, 0.5, 30)])
def test_the_latent_copy_follows_a_plain_loop(x64, latent):
    optimizer = adaprox.proximal(
        optax.sgd(0.1), constraint=adaprox.top_k(1), metric="euclidean", latent=latent
    )
    x = z = START["bias"]
    for t, found in enumerate(run(optimizer, x, GRADIENTS["bias"])[0][1:]):
        z = x + float(latent(t) if callable(latent) else latent) * (z - x)
        z = z - 0.1 * GRADIENTS["bias"][t]
        x = np.where(abs(z) == abs(z).max(), z, 0)
        assert_allclose(found, x, atol=1e-12)


def test_quantised_weights_learn_though_no_step_spans_half_a_level():
    rng = np.random.default_rng(1)
    x, truth = rng.normal(size=(512, 128)), rng.integers(-1, 2, 128) / 2
    optimizer = adaprox.adam(0.01, constraint=adaprox.quantized(levels=3))
    start = jnp.asarray(rng.normal(size=128) / 2)
    found = last(train(optimizer, start, lambda w, _: x.T @ (x @ (w - truth)), 1000))
    assert_array_equal(found, truth)


@pytest.mark.parametrize(
    ("terms", "copies"),
    [
        ({}, 0),
        ({"constraint": adaprox.box(0, 1)}, 0),
        ({"constraint": adaprox.top_k(0.5, mask="kernel")}, 1),
        ({"constraint": adaprox.top_k(0.5, mask="kernel"), "latent": 0}, 1),
        ({"constraint": adaprox.top_k(0.5, mask="kernel"), "latent": 0.9}, 2),
        ({"constraint": (adaprox.quantized(4, mask="kernel"), adaprox.box(0, 1, mask="bias"))}, 2),
        ({"constraint": adaprox.quantized(4, mask="kernel"), "metric": "euclidean"}, 1),
    ],
)
def test_the_state_grows_on_the_chosen_leaves_alone(terms, copies):
    start, lion = jax.tree.map(np.float32, START), optax.lion(0.1)
    state = adaprox.proximal(lion, **terms).init(start)
    assert array_bytes(state) == array_bytes(lion.init(start)) + copies * start["kernel"].nbytes
    assert terms or jax.tree.structure(state) == jax.tree.structure(lion.init(start))


def test_a_schedule_after_the_step_keeps_the_zeros_inside_proximal():
    pipeline = optax.chain(optax.adamw(1.0), optax.scale_by_schedule(SCHEDULE))
    budget = adaprox.top_k(0.25, mask="kernel")
    found = run(adaprox.proximal(pipeline, constraint=budget), START, GRADIENTS)[0]
    assert_array_equal(np.count_nonzero(found["kernel"][1:], axis=(1, 2)), 6)
    expected = run(adaprox.adamw(SCHEDULE, constraint=budget), START, GRADIENTS)[0]
    chex.assert_trees_all_close(found, expected, rtol=0, atol=1e-4)


@pytest.mark.integration
def test_a_partition_inside_it_keeps_each_parts_steps():
    parts = {"kernel": optax.lion(0.1), "bias": optax.sgd(0.1, 0.9)}
    partition = optax.partition(parts, {name: name for name in parts})
    optimizer = adaprox.proximal(partition, constraint=adaprox.n_of_m(2, 4, mask="kernel"))
    found, plain = (run(each, START, GRADIENTS)[0] for each in (optimizer, partition))
    assert all(map(membership.is_two_of_four, found["kernel"][1:]))
    assert_allclose(found["bias"], plain["bias"], atol=1e-5)


def test_a_gradient_that_the_optimiser_drops_does_not_spoil_the_metric():
    gradients = GRADIENTS["kernel"].copy()
    gradients[3, 0, 0] = np.nan
    guarded = optax.apply_if_finite(optax.adam(0.1), 5)
    ours, unguarded = (
        run(adaprox.proximal(each, constraint=adaprox.quantized(4)), START["kernel"], gradients)[0]
        for each in (guarded, optax.adam(0.1))
    )
    assert np.isfinite(ours).all() and is_on_a_grid(ours[-1], 15)
    assert np.isnan(unguarded[-1]).any()


@pytest.mark.integration
def test_a_state_for_some_leaves_only_beside_frozen_ones():
    def kernels(params):
        return jax.tree.map(lambda x: x.ndim == 2, params)

    optimizer = adaprox.proximal(
        optax.adam(0.1), constraint=adaprox.quantized(4, mask=kernels), latent=0.9
    )
    params = {**jax.tree.map(jnp.asarray, START), "frozen": jnp.ones((2, 2)), "n": jnp.array(1)}
    state = first = optimizer.init(params)
    gradients = {"kernel": params["kernel"], "bias": params["bias"], "frozen": None, "n": None}
    updates, state = jax.jit(optimizer.update)(gradients, state, params)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, first)
    assert updates["frozen"] is None and is_on_a_grid(params["kernel"] + updates["kernel"], 15)
    assert optax.tree.get(state, "count") == 1
    names = {name: name for name in params}
    labels = optax.tree_map_params(
        optimizer,
        lambda x, name: x if x is None else name,
        state,
        names,
        is_leaf=lambda x: x is None,
    )
    assert jax.tree.leaves(optax.tree.get(labels, "latent_weights")) == ["frozen", "kernel"]
    idle = dict.fromkeys(params)
    assert optimizer.update(idle, state, params)[0] == idle


@pytest.mark.quick
@pytest.mark.integration
def test_an_nnx_model_under_muon():
    model, x = nnx.Linear(8, 4, rngs=nnx.Rngs(0)), jnp.asarray(X)
    ternary = adaprox.quantized(levels=3, layout=adaprox.layout(lambda m, x: m(x), model, x))
    wrapped = adaprox.proximal(optax.contrib.muon(0.1), constraint=ternary)
    optimizer = nnx.Optimizer(model, wrapped, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: ((m(x) - x[:, :4]) ** 2).mean())(model))

    for _ in range(100):
        step(model, optimizer)
    assert is_on_a_grid(model.kernel[...], 3)
    assert_allclose(model.kernel[...], np.eye(8, 4), atol=0.2)


@pytest.mark.parametrize(
    "wrap",
    [
        adaprox.with_master_weights,
        lambda inner: optax.MultiSteps(inner, 2).gradient_transformation(),
        lambda inner: optax.apply_if_finite(inner, 3),
    ],
    ids=["master_weights", "multi_steps", "apply_if_finite"],
)
def test_bfloat16_weights_stay_quantised_inside_wrappers(wrap):
    sets = (
        adaprox.quantized(4, mask="kernel"),
        adaprox.n_of_m(2, 4, mask="kernel"),
        adaprox.box(-0.1, 0.1, mask="bias"),
    )
    start = jax.tree.map(lambda x: jnp.asarray(x, jnp.bfloat16), START)
    dtype = jnp.bfloat16 if wrap is adaprox.with_master_weights else jnp.float32
    gradients = jax.tree.map(lambda g: jnp.asarray(g, dtype), GRADIENTS)
    optimizer, params = wrap(adaprox.adam(0.1, constraint=sets)), start
    update, state = jax.jit(optimizer.update), optimizer.init(start)
    for t in range(10):
        updates, state = update(jax.tree.map(lambda g, t=t: g[t], gradients), state, params)
        params = optax.apply_updates(params, updates)
        kernel, bias = (np.float64(params[name].astype(float)) for name in ("kernel", "bias"))
        assert t < 1 or (is_on_a_grid(kernel, 15) and membership.is_two_of_four(kernel))
        assert t < 3 or abs(bias).max() <= 0.1


def test_an_injected_latent_may_be_0():
    budget = adaprox.top_k(4)
    injected = optax.inject_hyperparams(adaprox.adam)(0.1, constraint=budget, latent=0.0)
    found, expected = (
        run(x, START, GRADIENTS)[0] for x in (injected, adaprox.adam(0.1, constraint=budget))
    )
    chex.assert_trees_all_close(found, expected, rtol=0, atol=1e-4)


@pytest.mark.integration
@pytest.mark.parametrize(
    ("optimizer", "cause"),
    [
        (optax.MultiSteps(optax.sgd(0.1), 2).gradient_transformation(), "round proximal"),
        (optax.contrib.schedule_free_adamw(0.1), "not in the set"),
        (optax.lbfgs(), "L-BFGS"),
    ],
)
def test_an_optimiser_that_belongs_elsewhere_is_refused(optimizer, cause):
    with pytest.raises(TypeError, match=cause):
        adaprox.proximal(optimizer, constraint=adaprox.top_k(4)).init(START)


@pytest.mark.integration
def test_a_line_search_gives_the_loss_of_the_projected_weights():
    def loss(x):
        return ((x - jnp.array([3.0, 0.1])) ** 2).sum()

    search = optax.scale_by_backtracking_linesearch(5, store_grad=True)
    optimizer = adaprox.proximal(
        optax.chain(optax.sgd(0.25), search), constraint=adaprox.box(-1, 1)
    )

    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return (x + updates, state), value

    x = jnp.zeros(2)
    assert jax.lax.scan(step, (x, optimizer.init(x)), length=30)[1][-1] == pytest.approx(4)


@pytest.mark.integration
@pytest.mark.parametrize("metric", ["euclidean", "adam"])
@pytest.mark.parametrize(
    "inner",
    [
        optax.partition(
            {"t": optax.adam(0.1), "f": optax.set_to_zero()}, {"body": "f", "head": "t"}
        ),
        optax.chain(optax.sgd(0.1), optax.freeze({"body": True, "head": False})),
    ],
)
def test_a_leaf_that_is_frozen_inside_stays_as_it_is(inner, metric):
    terms = {"penalty": adaprox.l1(0.1), "constraint": adaprox.box(-0.5, 0.5)}
    optimizer = adaprox.proximal(inner, learning_rate=0.1, metric=metric, **terms)
    start = {"body": jnp.ones(1), "head": jnp.ones(1)}
    path, _ = run(optimizer, start, jax.tree.map(lambda _: np.ones((20, 1), "f"), start))
    assert (path["body"][-1], path["head"][-1]) == (1, -0.5)


SGD, L1, BITS = optax.sgd(0.1), adaprox.l1(0.1), adaprox.quantized(4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("build", "remedy"),
    [
        (lambda: adaprox.proximal(SGD, penalty=L1, metric="adam"), "needs learning_rate="),
        (lambda: adaprox.proximal(SGD, penalty=L1, learning_rate=0.1), "l1 needs metric="),
        (lambda: adaprox.proximal(SGD, constraint=adaprox.l2_ball(1)), "l2_ball needs metric="),
        (lambda: adaprox.proximal(SGD, metric="l2"), '"adam", "euclidean" or a metric piece'),
        (lambda: adaprox.proximal(optax.MultiSteps(SGD, 2)), "MultiSteps round proximal"),
        (lambda: adaprox.proximal(optax.sgd), "must be an Optax transformation"),
        (lambda: adaprox.proximal(SGD, constraint=[BITS]), "or a tuple of them"),
        (lambda: adaprox.proximal(SGD, constraint=BITS, latent=0), "leave latent= at its default"),
        (lambda: adaprox.adam(0.1, constraint=BITS, latent=0.0), "leave latent= at its default"),
        (lambda: adaprox.adagrad(0.1, constraint=BITS), "use adam, adamw or proximal"),
        (lambda: adaprox.adam(0.1, constraint=BITS, latent=1.5), "latent must be from 0 to 1"),
        (lambda: adaprox.adam(0.1, constraint=adaprox.spectral_ball(1)), 'metric="euclidean"'),
        (lambda: adaprox.adagrad(0.1, constraint=adaprox.spectral_ball(1)), 'metric="euclidean"'),
        (
            lambda: adaprox.proximal(SGD, constraint=adaprox.spectral_ball(1), metric="adam"),
            'spectral_ball .* metric="euclidean"',
        ),
        (lambda: adaprox.adam(0.1, mu_dtype=jnp.int8), "a float such as jnp.bfloat16"),
    ],
)
def test_an_error_says_what_to_pass(build, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        run(build(), START["kernel"], GRADIENTS["kernel"])
