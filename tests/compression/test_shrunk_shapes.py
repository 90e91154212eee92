"""A small model runs wherever the whole one does, which is the judge."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from tests.compression.weights import drawn, halved, normal
from tests.tracing.models import MODELS

ATTENTION = {name: normal(32, 32, seed=i) / 6 for i, name in enumerate("qkvo")}


def with_bmm(params, x):
    """As PyTorch's `matmul` traces."""

    def product(a, b):
        merged = (each.reshape(-1, *each.shape[2:]) for each in (a, b))
        return jnp.matmul(*merged).reshape(*a.shape[:3], -1)

    q, k, v = ((x @ params[name]).reshape(*x.shape[:2], 4, 8).swapaxes(1, 2) for name in "qkv")
    return (
        product(jax.nn.softmax(product(q, k.mT)), v).swapaxes(1, 2).reshape(x.shape) @ params["o"]
    )


def time_first(params, x):
    """As `torch.nn.MultiheadAttention` does."""
    batch, length, _ = x.shape
    rows = x.swapaxes(0, 1).reshape(-1, 32)
    q, k, v = ((rows @ params[name]).reshape(length, batch * 4, 8).swapaxes(0, 1) for name in "qkv")
    heard = (jax.nn.softmax(q @ k.mT) @ v).swapaxes(0, 1).reshape(length * batch, 32)
    return (heard @ params["o"]).reshape(length, batch, 32).swapaxes(0, 1)


@pytest.mark.quick
@pytest.mark.integration
@pytest.mark.parametrize("apply", [with_bmm, time_first])
def test_heads_that_are_merged_with_the_batch_are_cut_at_any_shape(apply):
    x = normal(3, 5, 32)
    params = halved(apply, ATTENTION, x)
    small_apply, small = adaprox.shrink(apply, params, x)
    assert small["q"].shape == (32, 16)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, length, 32"), "f")
    exported = jax.export.export(jax.jit(functools.partial(small_apply, small)))(shape)
    for other in normal(1, 1, 32), normal(4, 8, 32):
        for found in small_apply(small, other), exported.call(other):
            assert_allclose(found, apply(params, other), atol=1e-5)
    huge = jax.ShapeDtypeStruct((4096, 512, 32), "f")
    assert jax.eval_shape(small_apply, small, huge).shape == huge.shape


@pytest.mark.parametrize(
    "name", ["linen_scanned", "linen_resnet", "nnx_transformer", "equinox_transformer"]
)
def test_it_is_traced_at_any_batch_size_and_at_an_open_one(name):
    model = MODELS[name]()
    params = halved(model.apply, drawn(model.params), model.x)
    small_apply, small = adaprox.shrink(model.apply, params, jax.eval_shape(lambda: model.x))
    if name.startswith("nnx"):
        small.eval()
    for batch in 1, 4, *jax.export.symbolic_shape("batch"):
        x = jax.ShapeDtypeStruct((batch, *model.x.shape[1:]), model.x.dtype)
        assert (
            jax.tree.leaves(jax.eval_shape(lambda x: small_apply(small, x), x))[0].shape[0] == batch
        )


def under_shard_map(function):
    mesh, rows = jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Auto,)), jax.P("rows")
    return jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows)


@pytest.mark.parametrize(
    "transform",
    [
        under_shard_map,
        lambda f: jax.disable_jit()(f),
        lambda f: lambda x: checkify.checkify(f, checkify.float_checks)(x)[1],
        lambda f: lambda x: jax.lax.map(jax.checkpoint(f), x[None])[0],
        lambda f: jax.vmap(lambda x: f(x[None])),
        lambda f: lambda x: jax.jvp(jax.grad(lambda x: f(x).var()), [x], [x])[1],
    ],
)
def test_it_runs_under_jax_s_transformations(transform):
    def apply(params, x):
        return with_bmm(params, jax.nn.relu(x))

    params = halved(apply, ATTENTION, x := normal(3, 5, 32))
    small_apply, small = adaprox.shrink(apply, params, x)
    found, wanted = (
        transform(functools.partial(*each))(x) for each in [(small_apply, small), (apply, params)]
    )
    assert_allclose(found, wanted, atol=1e-5)


@pytest.mark.integration
@pytest.mark.parametrize(
    "mode", ["constant", "edge", "reflect", "symmetric", "wrap", "mean", "linear_ramp"]
)
def test_padding_the_height_and_width_leaves_the_channels_free(mode):
    def apply(params, x):
        padded = jnp.pad(jax.nn.relu(x @ params["a"]), ((0, 0), (1, 2), (1, 0), (0, 0)), mode)
        return jax.lax.conv(padded.transpose(0, 3, 1, 2), params["b"], (1, 1), "VALID")

    x = normal(2, 8, 8, 3)
    params = halved(apply, {"a": normal(3, 16), "b": normal(4, 16, 3, 3)}, x)
    small_apply, small = adaprox.shrink(apply, params, x)
    assert small["a"].shape == (3, 8)
    assert_allclose(small_apply(small, x[:1]), apply(params, x[:1]), atol=1e-4)


WRITES = {
    "in place": lambda cache, new, at: jax.lax.dynamic_update_slice_in_dim(cache, new, at, 1),
    "scattered": lambda cache, new, at: jnp.asarray(cache).at[:, at].set(new[:, 0]),
    "appended": lambda cache, new, at: jnp.concatenate([cache, new], 1),
}


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("shared", [1, 2])
def test_a_decoding_step_is_cut_with_its_cache(write, shared):
    heads = 4 // shared

    def step(params, x, keys, values, at):
        q, k, v = ((x @ params[name]).reshape(len(x), 1, -1, 8) for name in "qkv")
        keys, values = WRITES[write](keys, k, at), WRITES[write](values, v, at)
        scores = jnp.einsum("bqhd,bkhd->bhqk", q, keys.repeat(shared, 2))
        heard = jnp.einsum("bhqk,bkhd->bqhd", jax.nn.softmax(scores), values.repeat(shared, 2))
        return x + heard.reshape(x.shape) @ params["o"], keys, values

    params = ATTENTION | {name: ATTENTION[name][:, : 8 * heads] for name in "kv"}
    traced = normal(2, 1, 32), normal(2, 6, heads, 8), normal(2, 6, heads, 8), np.int32(0)
    params = halved(step, params, *traced)
    small_apply, small = adaprox.shrink(step, params, *traced)
    found = wanted = normal(3, 1, 32), normal(3, 4, heads, 8), normal(3, 4, heads, 8, seed=1)
    for at in np.arange(3):
        found, wanted = small_apply(small, *found, at), step(params, *wanted, at)
    assert found[1].shape[2:] == found[2].shape[2:] == (heads // 2, 8)
    assert_allclose(found[0], wanted[0], atol=1e-4)


def test_linen_s_own_cache_is_cut():
    model, x = nn.MultiHeadAttention(4, decode=True), normal(2, 5, 16)
    variables = model.init(jax.random.key(0), x)

    def step(params, cache, x):
        y, new = model.apply({"params": params, "cache": cache}, x, mutable="cache")
        return y, new["cache"]

    params = halved(step, variables["params"], variables["cache"], x[:, :1])
    small_apply, small = adaprox.shrink(step, params, variables["cache"], x[:, :1])
    cache = small_cache = variables["cache"]
    for token in np.split(x, 5, 1):
        (wanted, cache), (found, small_cache) = (
            step(params, cache, token),
            small_apply(small, small_cache, token),
        )
        assert_allclose(found, wanted, atol=1e-5)
    assert small_cache["cached_key"].shape == (2, 5, 2, 4)


def test_data_that_is_appended_to_keeps_its_features():
    def apply(params, x):
        return jnp.concatenate([x, with_bmm(params, x)], 1)

    params = halved(apply, ATTENTION, x := normal(3, 5, 32))
    small_apply, small = adaprox.shrink(apply, params, x)
    assert small["o"].shape == (16, 32) and small_apply(small, x).shape == (3, 10, 32)


def stack(params, x):
    def layer(x, each):
        own, offset = each
        return x + jnp.tanh(x @ own["up"] + offset) @ own["down"], None

    return jax.lax.scan(layer, x, (params, normal(2, 64, seed=3)))[0]


STACK, X = {"up": normal(2, 32, 64) / 6, "down": normal(2, 64, 32, seed=1) / 8}, normal(5, 32)


@pytest.mark.quick
def test_a_model_that_is_shrunk_twice_loads_against_the_original_and_the_first():
    first_apply, first = adaprox.shrink(stack, halved(stack, STACK, X), X)
    first = halved(first_apply, first, X)
    second_apply, second = adaprox.shrink(first_apply, first, X)
    assert second["up"].shape == (2, 32, 16)
    for apply, params in (stack, STACK), (first_apply, first):
        shapes = jax.eval_shape(lambda params=params: params)
        loaded_apply, like = adaprox.shrink(apply, shapes, X, kept=second_apply.kept)
        loaded = adaprox.unpack(adaprox.pack(second), like=like)
        assert_allclose(loaded_apply(loaded, X), first_apply(first, X), atol=1e-5)


def test_the_kept_units_of_a_second_cut_alone_still_load():
    """Those of 0.5.0 count among the first cut's units."""
    first_apply, first = adaprox.shrink(stack, halved(stack, STACK, X), X)
    first = halved(first_apply, first, X)
    second_apply, second = adaprox.shrink(lambda *given: first_apply(*given), first, X)
    loaded_apply, _ = adaprox.shrink(first_apply, first, X, kept=second_apply.kept)
    assert_allclose(loaded_apply(second, X), first_apply(first, X), atol=1e-5)


def test_averaged_weights_are_sent_to_prox():
    half = adaprox.top_units(0.5, adaprox.layout(stack, STACK, X))
    averaged = optax.incremental_update(halved(stack, STACK, X), STACK, 0.999)
    with pytest.warns(UserWarning, match=r"Averaged \(EMA\) weights.*adaprox.prox"):
        adaprox.shrink(stack, averaged, X)
    with pytest.raises(ValueError, match=r"Averaged \(EMA\) weights.*adaprox.prox"):
        adaprox.pack(averaged, half)


@pytest.mark.parametrize("group_size", [16, None])
def test_encoded_leaves_are_cut_with_their_codes_and_scales(group_size):
    layout = adaprox.layout(stack, STACK, X)
    sets = (
        adaprox.top_units(0.6, layout),
        adaprox.quantized(4, group_size=group_size, layout=layout),
    )
    params = adaprox.prox(STACK, 1.0, constraint=sets)
    small_apply, small = adaprox.shrink(stack, adaprox.encode(params, sets), X)
    assert small["down"].shape == (2, 32 if group_size else 38, 32)
    jax.tree.map(assert_array_equal, adaprox.decode(small), adaprox.shrink(stack, params, X)[1])
    assert_allclose(small_apply(small, X), stack(params, X), atol=1e-5)


def test_groups_that_would_be_split_are_refused():
    layout = adaprox.layout(stack, STACK, X)
    sets = (
        adaprox.top_units(0.5, layout, multiple_of=1),
        adaprox.quantized(4, group_size=16, layout=layout),
    )
    codes = adaprox.encode(adaprox.prox(STACK, 1.0, constraint=sets), sets)
    with pytest.raises(ValueError, match="would split the groups of the encoded leaf 'down'"):
        adaprox.shrink(stack, codes, X)


def test_a_multiple_counts_inputs_and_so_suits_heads_and_neurons_alike():
    def apply(params, x):
        return stack(params["mlp"], with_bmm(params, x))

    params, x = ATTENTION | {"mlp": STACK}, normal(3, 5, 32)
    most = adaprox.top_units(0.8, adaprox.layout(apply, params, x), multiple_of=16)
    _, small = adaprox.shrink(apply, adaprox.prox(params, 1.0, constraint=most), x)
    assert (small["o"].shape[0], small["mlp"]["down"].shape[1]) == (16, 48)


def test_a_unit_that_is_rounded_to_0_stays_with_its_group_and_one_group_is_the_least():
    layout = adaprox.layout(stack, STACK, X)
    sets = adaprox.top_units(0.1, layout), adaprox.quantized(4, group_size=16, layout=layout)
    params = adaprox.prox(STACK, 1.0, constraint=sets)
    params["down"] = params["down"].at[:, ::16].set(0)
    assert adaprox.pack(params, sets)
    assert adaprox.shrink(stack, adaprox.encode(params, sets), X)[1]["down"].shape == (2, 16, 32)


def test_the_width_of_a_last_head_is_cut_by_a_second_shrink():
    model, x = nn.MultiHeadAttention(2), normal(2, 5, 16)
    first_apply, first = adaprox.shrink(
        model.apply, halved(model.apply, model.init(jax.random.key(0), x), x), x
    )
    first = halved(first_apply, first, x)
    second_apply, second = adaprox.shrink(first_apply, first, x)
    assert_allclose(second_apply(second, x), first_apply(first, x), atol=1e-5)
