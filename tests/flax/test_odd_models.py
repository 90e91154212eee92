"""Ids, batches, optimisers and models that could lead `lazy_training` astray in silence."""

import re

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import adaprox
from adaprox.flax import lazy_training

pytestmark = pytest.mark.integration

LAZY, SGD = adaprox.lazy.ogd(0.1, anytime=False), optax.sgd(0.1)
PARAMS = {"embedding": jnp.arange(10.0).reshape(5, 2) / 10, "scale": jnp.ones(2)}
IDS = jnp.array([1, 3, 1])


def fit(params, ids, y=1.0):
    return jnp.sum((params["embedding"][ids] * params["scale"] - y) ** 2)


def trained(loss, params, batches, **keys):
    training = lazy_training(loss, **{"tables": LAZY, "dense": SGD} | keys)
    state, step = training.init(params, *batches[0]), jax.jit(training.step, donate_argnums=0)
    for batch in batches:
        state, _ = step(state, *batch)
    return training.params(state), state


def assert_as_dense(loss, params, batches, **keys):
    found, state = trained(loss, params, batches, **keys)
    for batch in batches:
        params = optax.tree.add_scale(params, -0.1, jax.grad(loss)(params, *batch))
    chex.assert_trees_all_close(found, params, atol=1e-6)
    return state


@pytest.mark.optimized
@pytest.mark.parametrize(("rows", "dtype"), [(256, np.uint8), (200, np.int8), (2**16, np.uint16)])
@pytest.mark.parametrize("mode", ["clip", "fill"])
def test_narrow_ids_train_their_rows(rows, dtype, mode):
    def loss(params, ids):
        return (params["embedding"].at[ids].get(mode=mode, wrap_negative_indices=False) ** 2).sum()

    params = {"embedding": jnp.arange(2.0 * rows).reshape(rows, 2) / rows}
    assert_as_dense(loss, params, [(np.array([104, 105], dtype),)])


def test_an_id_outside_brackets_reads_the_nearest_row_and_trains_none():
    state = assert_as_dense(fit, PARAMS, [(jnp.array([1, 7, -9]),)])
    unjitted, _ = lazy_training(fit, tables=LAZY, dense=SGD).step(state, jnp.array([5]))
    assert [x.tables["embedding"].out_of_range for x in (state, unjitted)] == [2, 3]


GUARDS = {
    "skip_nonfinite": {"skip_nonfinite": True},
    "apply_if_finite": {"dense": optax.chain(optax.apply_if_finite(SGD, 9))},
}


@pytest.mark.parametrize("guard", GUARDS)
@pytest.mark.parametrize("spoilt", ["all", "the table's gradient"])
def test_a_bad_batch_changes_nothing(guard, spoilt):
    def loss(params, ids, y, root):
        return fit(params, ids, y) + jnp.sqrt(root * params["embedding"][ids]).sum()

    good, bad = (IDS, 1.0, 1.0), (IDS, np.nan, 1.0) if spoilt == "all" else (IDS, 1.0, 0.0)
    keys = {"tables": adaprox.lazy.rda(0.1), **GUARDS[guard]}
    found, state = trained(loss, PARAMS, [good, bad, good], **keys)
    chex.assert_trees_all_equal(found, trained(loss, PARAMS, [good, good], **keys)[0])
    assert state.tables["embedding"].skipped == 1


def test_a_skipped_batch_leaves_an_nnx_model_s_statistics():
    rngs = nnx.Rngs(0)
    layers = nnx.Embed(5, 2, rngs=rngs), nnx.BatchNorm(2, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
    model = nnx.Sequential(*layers)
    found, _ = trained(lambda m, i: m(i).sum(), model, [(jnp.array([1, 9]),)], skip_nonfinite=True)
    chex.assert_trees_all_equal(nnx.state(found, nnx.BatchStat), nnx.state(model, nnx.BatchStat))


def test_clipping_sums_the_repeats_in_a_large_batch_first():
    rng = np.random.default_rng(0)
    params = {"embedding": jnp.float32(rng.normal(size=(900, 64))), "scale": jnp.ones(64)}
    ids = rng.integers(-9, 950, 3000)
    grads, _ = optax.clip_by_global_norm(3.0).update(jax.grad(fit)(params, ids), None)
    found, _ = trained(fit, params, [(ids,)], clip_norm=3.0)
    chex.assert_trees_all_close(found, optax.tree.add_scale(params, -0.1, grads), atol=1e-6)


def test_a_micro_batch_may_be_smaller_than_the_first_but_not_larger():
    found, _ = trained(fit, PARAMS, [(IDS,), (IDS,), (IDS[:1],), (IDS[1:],)], accumulate=2)
    halved = trained(lambda *x: fit(*x) / 2, PARAMS, [(jnp.tile(IDS, 2),), (IDS,)])[0]
    chex.assert_trees_all_close(found, halved, atol=1e-6)
    with pytest.raises(ValueError, match="3 ids of embedding, and that of `init` only 1"):
        trained(fit, PARAMS, [(IDS[:1],), (IDS,)], accumulate=2)


def test_an_optimiser_that_reads_the_loss_gets_its_mean_over_the_micro_batches():
    keys = {"tables": adaprox.lazy.passive_aggressive(100.0), "dense": optax.polyak_sgd(100.0)}
    found, _ = trained(fit, PARAMS, [(IDS,)] * 4, accumulate=4, **keys)
    chex.assert_trees_all_close(found, trained(fit, PARAMS, [(IDS,)], **keys)[0], atol=1e-6)


CLIPPED = optax.chain(optax.clip_by_global_norm(1.0), SGD)


@pytest.mark.parametrize(
    ("dense", "remedy"),
    [
        (optax.MultiSteps(SGD, 2), "optax.MultiSteps, .* accumulate="),
        (optax.chain(optax.apply_every(2), SGD), "optax.apply_every, .* accumulate="),
        (optax.chain(optax.zero_nans(), SGD), "optax.zero_nans, .* skip_nonfinite="),
        (CLIPPED, "optax.clip_by_global_norm, .* clip_norm="),
        (optax.apply_if_finite(CLIPPED, 1), "clip_norm="),
        (optax.inject_hyperparams(lambda most: optax.clip(most))(1.0), "optax.clip, "),
        (optax.chain(optax.adaptive_grad_clip(0.1), SGD), "optax.adaptive_grad_clip, "),
    ],
)
def test_what_dense_would_do_without_the_tables_is_refused(dense, remedy):
    with pytest.raises(ValueError, match=remedy):
        jax.eval_shape(lazy_training(fit, tables=LAZY, dense=dense).init, PARAMS, IDS)


def test_clipping_is_refused_with_no_other_weights_and_allowed_beside_clip_norm():
    table = {"embedding": PARAMS["embedding"]}
    with pytest.raises(ValueError, match="clip_norm="):
        trained(lambda p, ids: p["embedding"][ids].sum(), table, [(IDS,)], dense=CLIPPED)
    found, _ = trained(fit, PARAMS, [(IDS,)], dense=CLIPPED, clip_norm=1.0)
    step, _ = CLIPPED.update(jax.grad(fit)(PARAMS, IDS), CLIPPED.init(PARAMS))
    chex.assert_trees_all_close(found, optax.apply_updates(PARAMS, step), atol=1e-6)


def test_a_line_search_sees_the_loss_of_the_other_weights():
    found, _ = trained(fit, PARAMS, [(IDS,)] * 8, tables=adaprox.lazy.ogd(0), dense=optax.lbfgs())
    rows = np.asarray(PARAMS["embedding"][IDS])
    np.testing.assert_allclose(found["scale"], rows.sum(0) / (rows**2).sum(0), rtol=1e-4)
    with pytest.raises(ValueError, match="line search"):
        trained(fit, PARAMS, [(IDS,)], dense=optax.lbfgs(), accumulate=2)


class Fields(nn.Module):
    @nn.compact
    def __call__(self, ids):
        stack = nn.vmap(nn.Embed, variable_axes={"params": 0}, split_rngs={"params": True})
        places = nn.Embed(9, 2, name="places").embedding[: len(ids)]
        return (stack(5, 2, name="fields")(ids) * nn.Embed(5, 2)(ids) * places).sum()


def test_a_stack_of_tables_is_refused_until_it_is_left_dense():
    params = Fields().init(jax.random.key(0), IDS)
    with pytest.raises(ValueError, match=r"fields\.embedding is a stack of tables.* a mapping"):
        trained(Fields().apply, params, [(IDS,)])
    assert_as_dense(Fields().apply, params, [(IDS,)], tables={"Embed_0": LAZY})


def test_an_embed_that_is_only_sliced_trains_with_the_other_weights():
    def loss(params, ids):
        return fit(params, ids, params["places"]["embedding"][: len(ids)])

    state = assert_as_dense(loss, PARAMS | {"places": {"embedding": jnp.ones((9, 2))}}, [(IDS,)])
    assert list(state.tables) == ["embedding"]


class Passing(nnx.Module):
    def __init__(self, way):
        rngs, self.way = nnx.Rngs(0), way
        self.words, self.cell = nnx.Embed(5, 2, rngs=rngs), nnx.Linear(2, 2, rngs=rngs)
        if way == "WeightNorm":
            self.cell = nnx.WeightNorm(self.cell, rngs=rngs)

    def __call__(self, ids):
        def cell(model, x):
            return jnp.tanh(model.cell(x))

        def carrying(model, x):
            return model, nnx.remat(cell)(model, x)

        ways = {
            "scan": nnx.scan(cell, in_axes=(None, 0), out_axes=0),
            "carry": lambda *x: nnx.scan(carrying)(*x)[1],
            "remat": nnx.remat(cell),
            "cond": lambda m, x: nnx.cond(x.sum() > 0, cell, lambda m, x: x, m, x),
            "while": lambda *x: (
                nnx.while_loop(lambda c: c[1] < 2, counted, (x[0], 0))[1] * cell(*x)
            ),
        }
        return (ways.get(self.way, cell)(self, self.words(ids)) ** 2).sum()


def counted(carry):
    return carry[0], carry[1] + 1


@pytest.mark.parametrize("way", ["WeightNorm", "scan", "carry", "remat", "cond", "while"])
def test_an_nnx_model_that_changes_a_param_or_passes_itself_along(way):
    model = Passing(way)
    found, state = trained(Passing.__call__, model, [(IDS,)] * 3)
    optimizer = nnx.Optimizer(model, SGD, wrt=nnx.Param)
    for _ in range(3):
        optimizer.update(model, nnx.grad(Passing.__call__)(model, IDS))
    assert list(state.tables) == ["words.embedding"]
    chex.assert_trees_all_close(nnx.state(found), nnx.state(model), atol=1e-6)


def inside(params, ids):
    return jax.checkpoint(lambda p: jnp.sin(p["embedding"][ids] * p["scale"]).sum())(params)


def outside(params, ids):
    return jax.checkpoint(lambda p, x: jnp.sin(x * p["scale"]).sum())(
        params, params["embedding"][ids]
    )


def scanned(params, ids):
    rows = params["embedding"][ids]
    return jax.lax.scan(
        lambda p, x: (p, jax.checkpoint(outside)(p | {"embedding": x[None]}, ids * 0)), params, rows
    )[1].sum()


@pytest.mark.parametrize("loss", [inside, outside, scanned])
def test_a_remat_is_kept_and_copies_no_table(loss):
    assert_as_dense(loss, PARAMS, [(IDS,)] * 2)
    training = lazy_training(loss, tables=LAZY, dense=SGD)
    state = jax.eval_shape(
        lambda: training.init(PARAMS | {"embedding": jnp.zeros((2**20, 2))}, IDS)
    )
    traced = jax.jit(training.step, donate_argnums=0).trace(state, IDS)
    assert re.search("remat|checkpoint", str(traced.jaxpr))
    assert traced.lower().compile().memory_analysis().temp_size_in_bytes < 2**16


@pytest.mark.parametrize("keys", [{"accumulate": 2}, {"skip_nonfinite": True, "clip_norm": 1.0}])
def test_no_option_copies_a_table(keys):
    training = lazy_training(fit, tables=adaprox.lazy.adagrad(0.1), dense=SGD, **keys)
    state = jax.eval_shape(
        lambda: training.init(PARAMS | {"embedding": jnp.zeros((2**20, 2))}, IDS)
    )
    compiled = jax.jit(training.step, donate_argnums=0).lower(state, IDS).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**16


@pytest.mark.parametrize("keys", [{"accumulate": 0}, {"accumulate": 1.5}, {"clip_norm": -1}])
def test_a_wrong_option_is_named(keys):
    with pytest.raises(ValueError, match=next(iter(keys))):
        lazy_training(fit, tables=LAZY, dense=SGD, **keys)
