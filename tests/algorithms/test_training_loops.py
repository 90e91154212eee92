"""What real training loops do to an optimiser, each with its right value."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import adaprox
from adaprox.runner import from_arrays
from adaprox.runner import run as sweep
from tests.reference import RULES, run

pytestmark = pytest.mark.quick

ADAGRADS = ["adagrad", "adagrad_da", "ftrl_proximal"]
METRICS = {
    "diagonal": adaprox.accumulate_squared_gradients,
    "no_delta": lambda: adaprox.accumulate_squared_gradients(delta=0),
    "shared": lambda: adaprox.accumulate_squared_gradients(shared_axes="all"),
    "matrix": adaprox.accumulate_outer_products,
    "blocks": lambda: adaprox.accumulate_outer_products(block_size=1),
    "sketch": lambda: adaprox.accumulate_outer_products(sketch_rank=1),
}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("metric", METRICS)
def test_a_huge_gradient_moves_a_weight_by_the_rate(metric, rule):
    chain = optax.chain(
        METRICS[metric](), adaprox.precondition(0.1, rule=rule), adaprox.to_updates()
    )
    for huge in 1e20, 3e38:
        path, _ = run(chain, np.ones(2, np.float32), np.float32([[huge, 1], [1, 1], [1, 1]]))
        assert np.isfinite(path).all()
        assert_allclose(path[1:, 0], 0.9, atol=1e-5)


@pytest.mark.optimized
@pytest.mark.parametrize("name", [*ADAGRADS, "adam"])
def test_no_stream_of_sizes_moves_a_weight_far(name):
    rng = np.random.default_rng(0)
    gradients = np.float32(
        rng.choice([-1, 0, 1], (60, 999)) * 10 ** rng.uniform(-38, 38, (60, 999))
    )
    path, _ = run(getattr(adaprox, name)(0.1), np.ones(999, np.float32), gradients)
    # Dual averaging also shrinks its whole sum, and Adam's average can outweigh its metric.
    assert abs(np.diff(path, axis=0)).max() <= {"adagrad_da": 0.5, "adam": 0.2}.get(name, 0.10001)


@pytest.mark.parametrize("name", ADAGRADS)
def test_a_huge_gradient_on_the_lazy_and_kernel_paths(name):
    lazy = getattr(adaprox.lazy, name)(0.1)
    state = lazy.init(jnp.ones(2))
    for gradients in [1e20, 1.0], [1.0, 1.0]:
        state = lazy.update(state, np.arange(2), np.float32(gradients))
    assert_allclose(
        lazy.materialize(state),
        [0.9, 1 - 0.1 * (2**0.5 if name == "adagrad_da" else 1 + 0.5**0.5)],
        rtol=1e-6,
    )

    data = from_arrays(sparse.csr_array(np.float32([[1e20, 1], [1, 1], [1, 1]])), [1, 0, 1])
    config = {"algorithms": [{"name": name, "learning_rate": 0.1}], "shuffle": False}
    kernel, scan = (
        sweep(config | {"cpu_kernel": x}, data).model.weights.toarray() for x in (True, False)
    )
    assert_allclose(kernel, scan, atol=1e-6)
    assert kernel[0] == pytest.approx(0.1)


def test_an_infinite_gradient_still_shows():
    path, _ = run(adaprox.adagrad(0.1), np.ones(2, np.float32), np.float32([[np.inf, 1]]))
    assert np.isfinite(path[-1]).tolist() == [False, True]


def test_integer_leaves_and_gradients_pass_through_apply_updates():
    params, optimizer = {"w": jnp.ones(2), "n": jnp.array(7)}, adaprox.adagrad(0.1)
    void = jax.grad(lambda p: p["w"].sum(), allow_int=True)(params)
    for gradients in void, {"w": jnp.array([1, 2]), "n": jnp.array(3)}:
        new = optax.apply_updates(
            params, optimizer.update(gradients, optimizer.init(params), params)[0]
        )
        assert_allclose(new["w"], 0.9)
        assert_array_equal(new["n"], params["n"], strict=True)


def test_a_leaf_frozen_in_mid_run_keeps_its_state_and_leaves_the_budget():
    optimizer, x = (
        adaprox.adam(0.1, constraint=adaprox.top_k(1)),
        {"a": jnp.ones(2), "b": jnp.full(2, 9.0)},
    )
    _, before = optimizer.update(x, optimizer.init(x), x)
    updates, after = optimizer.update({"a": jnp.array([-1.0, 1]), "b": None}, before, x)
    assert updates["b"] is None and jnp.count_nonzero(x["a"] + updates["a"]) == 1
    assert all(
        old.average["b"] is new.average["b"] for old, new in zip(before[:2], after[:2], strict=True)
    )
    assert optimizer.update(None, optimizer.init(x["a"]), x["a"])[0] is None


@pytest.mark.integration
@pytest.mark.parametrize("filtered", [False, True])
def test_an_equinox_model_trains_as_under_optax(filtered):
    def train(optimizer):
        model = equinox.nn.MLP(3, 1, 4, 1, key=jax.random.key(0))
        view = (
            (lambda m: equinox.filter(m, equinox.is_array))
            if filtered or optimizer is theirs
            else lambda m: m
        )
        state = optimizer.init(view(model))
        for _ in range(3):
            gradients = equinox.filter_grad(lambda m: m(jnp.ones(3))[0] ** 2)(model)
            updates, state = optimizer.update(gradients, state, view(model))
            model = equinox.apply_updates(model, updates)
        return model

    theirs = optax.adamw(0.01)
    assert equinox.tree_equal(train(adaprox.adamw(0.01)), train(theirs), atol=1e-6)


def test_the_derivative_through_a_repeated_eigenvalue():
    def total(a):
        optimizer, x = adaprox.full_matrix_adagrad(1.0, delta=0.01), jnp.zeros(3)
        state = optimizer.init(x)
        for gradient in a * jnp.array([1.0, 0, 0]), jnp.array([1.0, 1, 0]):
            updates, state = optimizer.update(gradient, state, x)
            x += updates
        return x.sum()

    assert jax.jit(jax.grad(total))(1.0) == pytest.approx(0.080, abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"rule": "ftrl_proximal"},
        {"rule": "dual_averaging", "block_size": 2},
        {"constraint": adaprox.l2_ball(0.5)},
        {"sketch_rank": 4},
    ],
    ids=["plain", "ftrl", "blocks", "ball", "sketch"],
)
def test_derivatives_in_all_the_gradients_where_eigenvalues_tie(x64, keys):
    """Equal eigenvalues that are not 0: there no turn of the eigenvectors gives the derivative."""
    optimizer = adaprox.full_matrix_adagrad(1.0, delta=0.5, **keys)
    gradients = jnp.array([[1.0, 0, 0, 0], [0, 2 if "sketch_rank" in keys else 1, 0, 0]])

    @jax.jit
    def end(gradients):
        def step(carry, gradient):
            updates, state = optimizer.update(gradient, carry[1], carry[0])
            return (carry[0] + updates, state), None

        return jax.lax.scan(step, (x := jnp.zeros(4), optimizer.init(x)), gradients)[0][0]

    check_grads(end, (gradients,), order=1, eps=1e-6, atol=1e-4)


def test_small_steps_add_up_in_half_precision():
    optimizer, start = adaprox.ogd(1e-3, anytime=False), jnp.ones((), jnp.bfloat16)
    gradients = jnp.ones(250, jnp.bfloat16)
    assert run(optimizer, start, gradients)[0][-1] == 1
    assert run(adaprox.with_master_weights(optimizer), start, gradients)[0][-1] == 0.75


@pytest.mark.optimized
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_zeros_and_bounds_hold_behind_master_weights(dtype):
    rng = np.random.default_rng(0)
    start, gradients = (
        {k: jnp.asarray(rng.normal(size=shape), dtype) for k in "ab"} for shape in (400, (20, 400))
    )
    boxed = adaprox.adam(0.1, penalty=adaprox.l1(0.2), constraint=adaprox.box(-0.3, 0.1))
    balled = optax.chain(optax.clip(2.0), adaprox.adagrad(0.1, constraint=adaprox.l2_ball(1)))
    optimizer = adaprox.with_master_weights(
        optax.partition({"a": boxed, "b": balled}, {"a": "a", "b": "b"})
    )
    path, state = run(optimizer, start, gradients)
    a, b = (np.float64(path[key][1:]) for key in "ab")
    assert -0.3 <= a.min() < -0.29 and 0.099 < a.max() <= np.float32(0.1)
    assert_array_equal(a[-1] == 0, state.master["a"] == 0)
    assert (a[-1] == 0).any() and 0.99 < np.linalg.norm(b, axis=1).max() <= 1


@pytest.mark.integration
@pytest.mark.parametrize(
    "optimizer",
    [
        adaprox.ftrl_proximal(0.1),
        optax.masked(adaprox.adagrad_da(0.1), {"x": True, "y": False}),
        optax.inject_hyperparams(adaprox.rda)(0.1),
        adaprox.strongly_convex_ogd(curvature=1, mirror_map=adaprox.p_norm_map(1.5)),
    ],
    ids=range(4),
)
def test_a_rebase_keeps_an_edit(optimizer):
    ones = {"x": jnp.ones(()), "y": jnp.ones(())}
    _, state = optimizer.update(ones, optimizer.init(ones), ones)
    edited, zeros = {"x": jnp.array(5.0), "y": jnp.array(2.0)}, optax.tree.zeros_like(ones)
    assert optimizer.update(zeros, state, edited)[0]["x"] < -4
    assert optimizer.update(zeros, jax.jit(adaprox.rebase)(state, edited), edited)[0][
        "x"
    ] == pytest.approx(0, abs=1e-5)
    with pytest.raises(ValueError, match=r"the leaf 'x' of shape"):
        adaprox.rebase(state, {"x": jnp.ones(3), "y": 0.0})


@pytest.mark.integration
def test_a_rebase_of_an_nnx_optimizer():
    model = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, adaprox.ftrl_proximal(0.1), wrt=nnx.Param)
    model.kernel[...] = jnp.full((2, 2), 5.0)
    optimizer.opt_state = adaprox.rebase(optimizer.opt_state, nnx.state(model, nnx.Param))
    optimizer.update(model, optax.tree.zeros_like(nnx.state(model, nnx.Param)))
    assert_array_equal(model.kernel[...], 5)


def test_a_strength_that_changes_in_mid_run():
    scheduled = adaprox.adagrad_da(1.0, penalty=adaprox.l1(lambda step: 0.5 * (step == 3)))
    assert run(scheduled, 0.0, jnp.ones(4))[0][-1] == pytest.approx(-1.75)

    injected = optax.inject_hyperparams(lambda s: adaprox.adagrad_da(1.0, penalty=adaprox.l1(s)))(
        0.0
    )
    path, state = run(injected, 0.0, jnp.ones(3))
    state.hyperparams["s"], x = jnp.array(0.5), path[-1]
    assert x + injected.update(1.0, state, x)[0] == pytest.approx(-1)
    assert x + injected.update(1.0, adaprox.rebase(state, x), x)[0] == pytest.approx(
        -(3**0.5) - 0.25
    )
