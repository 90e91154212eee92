"""What goes wrong on real networks, each with its right value."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adaprox
from tests.tracing.models import MODELS

RNG = np.random.default_rng(0)


def normal(*shape):
    return RNG.standard_normal(shape, np.float32)


def train(optimizer, params, gradient, steps):
    """The weights after each step. `gradient` takes them and the step's number."""

    def step(carry, t):
        updates, state = optimizer.update(gradient(carry[0], t), carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    return jax.lax.scan(step, (params, optimizer.init(params)), jnp.arange(steps))[1]


def last(path):
    return jax.tree.map(lambda x: x[-1], path)


def convolve(w, x):
    return jax.lax.conv(x, w.transpose(3, 2, 0, 1), (1, 1), "SAME")


def scanned(w, x):
    return jax.lax.scan(lambda x, w: (x + (x @ w)[:, : x.shape[1]], None), x, w)[0]


def test_a_share_leaves_a_single_group_alone():
    params = {"kernel": jnp.arange(1.0, 9).reshape(2, 4), "scale": jnp.ones(4)}
    found = adaprox.prox(params, 1.0, constraint=adaprox.top_groups(0.5, axis=0))
    assert found["scale"].tolist() == [1] * 4 and found["kernel"].tolist() == [
        [0, 0, 3, 4],
        [0, 0, 7, 8],
    ]
    assert not adaprox.prox(params, 1.0, constraint=adaprox.top_groups(0, axis=0))["scale"].any()


@pytest.mark.parametrize(
    ("shape", "apply", "x", "inputs"),
    [
        ((4, 4, 8, 8), convolve, normal(1, 8, 4, 4), 2),
        ((4, 16, 8), lambda w, x: jnp.einsum("bhs,hso", x, w), normal(1, 4, 16), 1),
        ((4, 8, 32), scanned, normal(1, 8), 1),
    ],
)
def test_runs_lie_along_the_inputs_or_a_refusal_says_how(shape, apply, x, inputs):
    w = normal(*shape)
    budget = adaprox.n_of_m(2, 4, layout=adaprox.layout(apply, w, x))
    zeros = np.moveaxis(adaprox.prox(w, 1.0, constraint=budget) == 0, inputs, -1)
    assert (zeros.reshape(-1, 4).sum(1) == 2).all()
    with pytest.raises(ValueError, match=r"layout=.*axis="):
        jax.eval_shape(lambda: adaprox.prox(w, 1.0, constraint=adaprox.n_of_m(2, 4)))
    jax.eval_shape(lambda: adaprox.prox(w, 1.0, constraint=adaprox.n_of_m(2, 4, axis=0)))


def test_the_refusal_of_a_three_by_three_kernel_says_how():
    with pytest.raises(ValueError, match=r"'conv'.*layout=.*axis="):
        adaprox.prox({"conv": normal(3, 3, 8, 8)}, 1.0, constraint=adaprox.n_of_m(2, 4))


def test_half_of_a_convolution_s_groups_are_half_of_its_filters():
    params = {"conv": normal(3, 3, 16, 32), "head": normal(32, 2)}
    layout = adaprox.layout(
        lambda p, x: convolve(p["conv"], x).mean((2, 3)) @ p["head"], params, normal(1, 16, 4, 4)
    )
    kept = adaprox.prox(params, 1.0, constraint=adaprox.top_groups(0.5, layout=layout))["conv"] != 0
    assert kept.all((0, 1, 2)).sum() == kept.any((0, 1, 2)).sum() == 16


def test_each_layer_of_a_stack_has_its_own_budget():
    w, gradients = (
        normal(4, 16, 32),
        normal(5, 4, 16, 32) / 2.0 ** np.arange(4, dtype="f")[:, None, None],
    )
    budget = adaprox.top_k(0.1, per_leaf=True, layout=adaprox.layout(scanned, w, normal(1, 16)))
    path = train(
        adaprox.adam(1e-2, constraint=budget), w, lambda _, t: jnp.asarray(gradients)[t], 5
    )
    assert ((path != 0).sum((2, 3)) == 51).all()


@pytest.mark.parametrize(
    ("shape", "apply", "factors"),
    [
        ((12, 768, 3072), scanned, [(12, 768, 768)]),
        ((768, 12, 64), lambda w, x: jnp.einsum("bd,dhs", x, w), [(1, 768, 768)] * 2),
    ],
)
def test_soap_has_each_layer_s_factors_or_refuses(shape, apply, factors):
    w = jax.ShapeDtypeStruct(shape, np.float32)
    state = jax.eval_shape(
        adaprox.soap(1e-3, layout=adaprox.layout(apply, w, normal(1, 768))).init, w
    )
    assert [x.shape for x in jax.tree.leaves(state[0].stacks.factors)] == factors
    with pytest.raises(ValueError, match=r"max_size=2048.*layout=.*axis=-1"):
        jax.eval_shape(adaprox.soap(1e-3).init, w)
    state = jax.eval_shape(adaprox.soap(1e-3, axis=-1).init, w)
    assert state[0].stacks.factors[0].inputs is None


def test_soap_takes_the_outputs_from_the_axis_that_is_named():
    w, gradients = normal(5, 2, 2), jnp.asarray(normal(4, 5, 2, 2))
    first = train(adaprox.soap(0.1, axis=0), w, lambda _, t: gradients[t], 4)
    moved = train(
        adaprox.soap(0.1), w.transpose(1, 2, 0), lambda _, t: gradients[t].transpose(1, 2, 0), 4
    )
    np.testing.assert_allclose(first.transpose(0, 2, 3, 1), moved, atol=1e-6)
    with pytest.raises(ValueError, match="has no axis=3"):
        adaprox.soap(0.1, axis=3).init(w)


def test_the_mask_of_kernels_takes_attention_s_and_leaves_its_biases_and_the_table():
    model = MODELS["linen_transformer"]()
    flags = adaprox.layout(model.apply, model.params, model.x).kernels
    query = flags["LinenBlock_0"]["MultiHeadDotProductAttention_0"]["query"]
    assert query == {"kernel": True, "bias": False} and not flags["Embed_0"]["embedding"]


def test_a_mask_that_chooses_nothing():
    params = nn.Dense(2).init(jax.random.key(0), jnp.ones(2))

    def step(optimizer):
        jax.eval_shape(lambda: optimizer.update(params, optimizer.init(params), params))

    with pytest.raises(ValueError, match=r"'weight' of top_k matches none .* 'params/kernel'"):
        adaprox.adam(0.1, constraint=adaprox.top_k(0.1, mask="weight")).init(params)
    with pytest.raises(ValueError, match="'weight' of the weight decay matches none"):
        step(adaprox.adamw(0.1, mask="weight"))
    with pytest.raises(ValueError, match="regular expression"):
        adaprox.sparsity(params, mask="*kernel")
    with pytest.raises(ValueError, match="l1 applies to none of the leaves"):
        step(adaprox.adam(0.1, penalty=adaprox.l1(0.1, mask=lambda _: False)))
    step(adaprox.adamw(0.1, mask=lambda _: False))  # as in Optax
    step(
        optax.masked(
            adaprox.adam(0.1, penalty=adaprox.l1(0.1, mask="weight")),
            lambda p: jax.tree.map(lambda _: False, p),
        )
    )


X = normal(256, 8)


def loss(params):
    return jnp.mean(
        (jax.nn.relu(X @ params["w"]) @ params["head"] - (abs(X[:, 0]) - abs(X[:, 1]))) ** 2
    )


def rmsprop(learning_rate, penalty):
    pieces = adaprox.accumulate_moving_average(), adaprox.precondition(learning_rate)
    return optax.chain(*pieces, adaprox.proximal_step(penalty), adaprox.to_updates())


@pytest.mark.parametrize(
    "optimizer",
    [
        adaprox.adamw(1e-2, penalty=adaprox.l1(1e-5)),
        adaprox.adamw(1e-2, constraint=adaprox.top_k(0.1, ramp=200)),
        adaprox.adamw(optax.linear_schedule(0, 1e-2, 5), penalty=adaprox.elastic_net(1e-5, 1e-5)),
        adaprox.adam(1e-2, penalty=adaprox.l2(1e-4)),
        adaprox.soap(1e-2, sides="inputs", penalty=adaprox.group_l2(1e-4, axis=0, mask="w")),
        rmsprop(optax.linear_schedule(2e-2, 0, 400), adaprox.l1(1e-5)),
    ],
    ids=["l1", "top_k", "warm-up", "l2", "soap", "rmsprop"],
)
def test_a_network_learns_behind_a_head_that_starts_at_zero(optimizer):
    start = {"w": np.random.default_rng(0).standard_normal((8, 16), "f") / 3, "head": jnp.zeros(16)}
    assert loss(last(train(optimizer, start, lambda p, _: jax.grad(loss)(p), 400))) < 1e-3


@pytest.mark.parametrize("wrap", [lambda optimizer: optimizer, adaprox.with_master_weights])
@pytest.mark.parametrize("factory", [adaprox.adamw, adaprox.ftrl_proximal])
def test_half_precision_gradients_of_float32_weights_leave_exact_zeros(factory, wrap):
    optimizer, w = wrap(factory(1e-2, constraint=adaprox.top_k(0.1))), jnp.asarray(normal(100))
    gradients = jnp.asarray(normal(5, 100), jnp.bfloat16)
    assert ((train(optimizer, w, lambda _, t: gradients[t], 5) == 0).sum(1) == 90).all()
    ours, theirs = (
        jax.eval_shape(o.update, gradients[0], o.init(w), w)[0]
        for o in (optimizer, optax.adamw(1e-2))
    )
    assert ours.dtype == theirs.dtype == jnp.float32


def test_clipping_saves_soap_from_one_spike():
    def gradient(x, t):
        return x.at[0, 0].set(jnp.where(t == 4, 1e10, x[0, 0]))

    def final_loss(*clipping):
        optimizer = optax.chain(*clipping, adaprox.soap(1e-2))
        return (train(optimizer, start, gradient, 600)[-1] ** 2).mean()

    start = np.random.default_rng(0).standard_normal((8, 6), "f")
    assert final_loss(optax.clip_by_global_norm(1.0)) < 1e-6 and final_loss() > 0.1
