import functools
import pickle
import re

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx

import adaprox

pytestmark = [pytest.mark.quick, pytest.mark.integration]

RNG = np.random.default_rng(0)
BATCHES = [
    (RNG.integers(30, size=8), RNG.integers(-1, 40, size=(8, 5)), np.float32(RNG.normal(size=8)))
    for _ in range(5)
]
KEYS = {"learning_rate": 0.1, "penalty": adaprox.group_l2(0.01), "initial_accumulator_value": 0.1}
LAZY, DENSE, REST = (
    adaprox.lazy.ftrl_proximal(**KEYS),
    adaprox.ftrl_proximal(**KEYS),
    optax.sgd(0.1, 0.9),
)
assert_close = functools.partial(chex.assert_trees_all_close, rtol=0, atol=2e-6)


def features(users, items, user, bag):
    """A mean of a padded bag, a weighted sum, ids that are computed, and a lookup under vmap."""
    is_set = (bag >= 0)[..., None]
    mean = (items(bag) * is_set).sum(1) / jnp.maximum(is_set.sum(1), 1)
    weighted = jnp.einsum("bld,l->bd", items((7 * bag) % 40), jnp.arange(5.0))
    return jnp.concatenate([jax.vmap(users)(user), mean, weighted], axis=1)


class Linen(nn.Module):
    @nn.compact
    def __call__(self, user, bag):
        users, items = nn.Embed(30, 4, name="users"), nn.remat(nn.Embed)(40, 3, name="items")
        users(user[:1])
        x = nn.BatchNorm(use_running_average=False)(features(users, items, user, bag))
        return nn.Dense(1)(nn.Dropout(0.2, deterministic=False)(x))[:, 0]


class Nnx(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.users, self.items = nnx.Embed(30, 4, rngs=rngs), nnx.Embed(40, 3, rngs=rngs)
        self.layers = nnx.Sequential(
            nnx.BatchNorm(10, rngs=rngs), nnx.Dropout(0.2, rngs=rngs), nnx.Linear(10, 1, rngs=rngs)
        )

    def __call__(self, user, bag):
        return self.layers(features(self.users, self.items, user, bag))[:, 0]


def linen_loss(params, stats, step, user, bag, y):
    variables, rngs = {"params": params, **stats}, {"dropout": jax.random.key(step)}
    guess, stats = Linen().apply(variables, user, bag, rngs=rngs, mutable="batch_stats")
    return jnp.mean((guess - y) ** 2), stats


def nnx_loss(model, user, bag, y):
    return jnp.mean((model(user, bag) - y) ** 2)


def dense_optimizer(*tables):
    def labels(params):
        return jax.tree.map_with_path(lambda path, _: path[0].key in tables, params)

    return optax.partition({True: DENSE, False: REST}, labels)


def through_orbax(state, blank, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", state)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "state", blank)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "lazy"), [(LAZY, ("users", "items")), ({"items": LAZY}, ("items",))]
)
def test_a_linen_model_gives_the_dense_run_across_a_checkpoint(tables, lazy, tmp_path):
    variables = Linen().init(jax.random.key(0), *BATCHES[0][:2])
    params = variables.pop("params")
    training = adaprox.flax.lazy_training(linen_loss, tables=tables, dense=REST, has_aux=True)
    state, stats = training.init(params, variables, 0, *BATCHES[0]), variables
    step, optimizer = jax.jit(training.step, donate_argnums=0), dense_optimizer(*lazy)
    opt_state, gradient = optimizer.init(params), jax.jit(jax.grad(linen_loss, has_aux=True))
    for t, batch in enumerate(BATCHES):
        state, (_, stats) = step(state, stats, t, *batch)
        grads, variables = gradient(params, variables, t, *batch)
        updates, opt_state = optimizer.update(grads, opt_state, params)
        params = optax.apply_updates(params, updates)
        if t == 2:
            state = through_orbax(state, training.init(params, stats, t, *batch), tmp_path)
    assert len(state.tables) == len(lazy)
    assert_close((training.params(state), stats), (params, variables))


def test_an_nnx_model_gives_the_dense_run_across_a_checkpoint(tmp_path):
    model, training = Nnx(), adaprox.flax.lazy_training(nnx_loss, tables=LAZY, dense=REST)
    state, step = training.init(model, *BATCHES[0]), jax.jit(training.step, donate_argnums=0)
    optimizer = nnx.Optimizer(model, dense_optimizer("users", "items"), wrt=nnx.Param)
    for t, batch in enumerate(BATCHES):
        state, value = step(state, *batch)
        expected, grads = nnx.value_and_grad(nnx_loss)(model, *batch)
        optimizer.update(model, grads)
        assert float(value) == pytest.approx(float(expected), rel=1e-5)
        if t == 2:
            state = through_orbax(state, training.init(Nnx(), *batch), tmp_path)
    ours, theirs = (nnx.state(x, nnx.Not(nnx.RngKey)) for x in (training.params(state), model))
    assert_close(ours, theirs)


def embed(params, ids, method=None):
    return nn.Embed(9, 2).apply(params, ids, method=method)


PARAMS, IDS = {"params": {"embedding": jnp.ones((9, 2))}}, jnp.array([1, 2])


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda p: embed(p, embed(p, IDS), "attend").sum(), "multiplied, as by `attend`"),
        (lambda p: embed(p, IDS).sum() + optax.tree.norm(p), "read by"),
        (lambda p: jax.lax.map(lambda i: embed(p, i), IDS).sum(), "used inside scan"),
    ],
)
def test_a_use_with_no_lazy_form_is_refused_by_name(use, cause):
    training = adaprox.flax.lazy_training(use, tables=LAZY, dense=REST)
    with pytest.raises(ValueError, match=f"params.embedding is {cause}.*leave it dense"):
        training.init(PARAMS)


def test_a_use_that_only_a_later_step_makes_is_refused_too():
    def loss(params, ids):
        return embed(params, ids).sum() + (optax.tree.norm(params) if len(ids) > 2 else 0)

    training = adaprox.flax.lazy_training(loss, tables=LAZY, dense=REST)
    with pytest.raises(ValueError, match="no lazy form"):
        training.step(training.init(PARAMS, IDS), jnp.arange(3))


def test_wrong_tables_are_named():
    with pytest.raises(TypeError, match="lazy optimisers"):
        adaprox.flax.lazy_training(embed, tables=DENSE, dense=REST)
    with pytest.raises(
        ValueError, match=r"names 'words', but the model's tables are: params.embedding"
    ):
        adaprox.flax.lazy_training(embed, tables={"words": LAZY}, dense=REST).init(PARAMS, IDS)


def test_an_id_outside_the_table_shows_as_in_flax_and_writes_no_row():
    training = adaprox.flax.lazy_training(
        lambda p, i: embed(p, i).sum(), tables=adaprox.lazy.ogd(1.0), dense=REST
    )
    state, value = jax.jit(training.step)(training.init(PARAMS, IDS), jnp.array([9, -10]))
    assert np.isnan(value) and state.tables["params.embedding"].out_of_range == 2
    assert_close(training.params(state), PARAMS)


@pytest.mark.slow
@pytest.mark.parametrize("bags", [8, 4096])
def test_the_compiled_step_holds_nothing_that_grows_with_the_table(bags):
    def temporaries(rows):
        model, ids = nn.Embed(rows, 16), jnp.zeros((bags, 4), int)
        training = adaprox.flax.lazy_training(
            lambda p, i: (model.apply(p, i).sum(1) ** 2).sum(), tables=LAZY, dense=REST
        )
        state = jax.eval_shape(lambda: training.init(model.init(jax.random.key(0), ids), ids))
        compiled = jax.jit(training.step, donate_argnums=0).lower(state, ids).compile()
        assert not re.search(rf"\[{rows}\S* copy\(", compiled.as_text())
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporaries(2**20) == temporaries(2**24)


class Activated(nnx.Module):
    def __init__(self, activation):
        self.words, self.activation = nnx.Embed(3, 2, rngs=nnx.Rngs(0)), activation


def activated_training():
    return adaprox.flax.lazy_training(
        lambda model, ids: model.activation(model.words(ids)).sum(), tables=LAZY, dense=REST
    )


def test_a_step_depends_on_its_state_and_not_on_the_last_init():
    training, ids, activations = activated_training(), jnp.arange(3), (jnp.sin, jnp.cos)
    states = [training.init(Activated(activation), ids) for activation in activations]
    for state, activation in zip(states, activations, strict=True):
        expected = activation(Activated(activation).words(ids)).sum()
        assert_close(
            [each.step(state, ids)[1] for each in (training, activated_training())], [expected] * 2
        )


def test_a_state_has_a_pickle_even_if_its_model_has_none():
    training, ids = activated_training(), jnp.arange(3)
    state = training.init(Activated(lambda x: x), ids)
    loaded = pickle.loads(pickle.dumps(state))
    with pytest.raises(ValueError, match=r"graph=fresh\.graph"):
        training.step(loaded, ids)
    assert training.step(loaded._replace(graph=state.graph), ids)[1] == training.step(state, ids)[1]
