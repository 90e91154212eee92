"""`lazy_training` beside the dense run, on models and batches that a seed generates."""

import itertools

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.ad_checkpoint import checkpoint_name

import adaprox

LOOKUPS = {
    "Embed": lambda embed, table, ids: jnp.nan_to_num(embed(ids)),
    "brackets": lambda embed, table, ids: table[ids],
    "fill": lambda embed, table, ids: jnp.take(table, ids, axis=0, fill_value=0.5),
    "clip": lambda embed, table, ids: jnp.take(table, ids, axis=0, mode="clip"),
    "wrap": lambda embed, table, ids: jnp.take(table, ids.astype(int), axis=0, mode="wrap"),
    "no wrapping": lambda embed, table, ids: table.at[ids].get(wrap_negative_indices=False),
    "vmap": lambda embed, table, ids: jax.vmap(lambda row: table[row])(ids),
    "remat": lambda embed, table, ids: jax.checkpoint(lambda t: jnp.sin(t[ids]))(table),
    "named": lambda embed, table, ids: checkpoint_name(jax.device_put(table), "table")[ids],
    "jit": lambda embed, table, ids: jax.jit(lambda t: t.at[ids].get(mode="clip"))(table),
}
DTYPES = ["uint8", "int8", "int16", "uint16", "int32", "uint32", "int64", "uint64"]
OPTIONS = [
    dict(zip(["skip_nonfinite", "clip_norm", "accumulate"], values, strict=True))
    for values in itertools.product([False, True], [None, 0.05], [1, 3])
]
KEYS = {"learning_rate": 0.3, "initial_accumulator_value": 0.1, "penalty": adaprox.l1(1e-3)}
REST, STEPS = optax.sgd(0.1, 0.9), 10


def features(tables, ways, ids):
    found = (LOOKUPS[way](*tables[i % 2], ids[i % 2]).mean(axis=1) for i, way in enumerate(ways))
    return jnp.tanh(jnp.concatenate(list(found), axis=1))


class Linen(nn.Module):
    sizes: tuple
    ways: tuple

    @nn.compact
    def __call__(self, ids):
        embeds = [nn.Embed(size, 2) for size in self.sizes]
        return nn.Dense(1)(features([(e, e.embedding) for e in embeds], self.ways, ids))


class Nnx(nnx.Module):
    def __init__(self, sizes, ways):
        rngs, self.ways = nnx.Rngs(0), ways
        self.embeds = nnx.List([nnx.Embed(size, 2, rngs=rngs) for size in sizes])
        self.head = nnx.Linear(2 * len(ways), 1, rngs=rngs)

    def __call__(self, ids):
        return self.head(features([(e, e.embedding[...]) for e in self.embeds], self.ways, ids))


def ids_for(rng, dtype, size):
    """A few rows, so that they repeat; with the ends of the table, and of the type."""
    limits = np.iinfo(dtype)
    inside = [0, 1, 2, size // 2, size - 1, -1, -size]
    outside = [size, size + 2, -size - 4, limits.min, limits.max]
    pool = np.array([x for x in inside + outside if limits.min <= x <= limits.max], dtype)
    return rng.choice(pool, (STEPS, 4, 3))


def dense_run(loss, params, batches, table, skip_nonfinite, clip_norm, accumulate):
    def labels(params):
        return jax.tree.map_with_path(lambda path, _: "embedding" in str(path), params)

    clipping = optax.clip_by_global_norm(clip_norm) if clip_norm else optax.identity()
    optimizer = optax.chain(clipping, optax.partition({True: table, False: REST}, labels))
    optimizer = optax.MultiSteps(optimizer, accumulate).gradient_transformation()

    @jax.jit
    def step(params, state, *batch):
        value, grads = jax.value_and_grad(loss)(params, *batch)
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), value

    carry, values = (params, optimizer.init(params)), []
    for batch in batches:
        new, value = step(*carry, *batch)
        carry = carry if skip_nonfinite and np.isnan(value) else new
        values.append(value)
    return carry[0], values


@pytest.mark.optimized  # XLA's older code generator gets the case of int8 ids wrong
@pytest.mark.parametrize("seed", range(8))
def test_a_generated_model_ends_with_the_dense_run_s_weights(seed):
    rng, dtype = np.random.default_rng(seed), DTYPES[seed]
    options = OPTIONS[seed - 1]
    # One table has more rows than a byte can count.
    sizes = 5, {"int8": 200, "uint8": 256}.get(dtype, 300)
    ways = tuple(rng.permutation(list(LOOKUPS)).tolist() * 2)[: len(LOOKUPS) + 1]
    if dtype == "int8":  # JAX itself cannot wrap a negative int8 round 200 rows
        ways = tuple("clip" if i % 2 else way for i, way in enumerate(ways))
    name = rng.choice(["adagrad", "adagrad_da", "ftrl_proximal"])
    ids = [ids_for(rng, dtype, size) for size in sizes]
    y = rng.normal(size=(STEPS, 4, 1)).astype(np.float32)
    if options["skip_nonfinite"]:
        y[rng.choice(STEPS - 3, 2, replace=False), 0] = np.nan
    batches = [((ids[0][t], ids[1][t]), y[t]) for t in range(STEPS)]

    def error(guess, y):
        return jnp.mean((guess - y) ** 2)

    with jax.enable_x64(dtype.endswith("64")):
        if rng.random() < 0.5:
            linen = Linen(sizes, ways)
            model = params = linen.init(jax.random.key(0), batches[0][0])
            loss = dense_loss = lambda params, ids, y: error(linen.apply(params, ids), y)
        else:
            graph, params = nnx.split(model := Nnx(sizes, ways))
            loss = lambda model, ids, y: error(model(ids), y)  # noqa: E731
            dense_loss = lambda params, *batch: loss(nnx.merge(graph, params), *batch)  # noqa: E731
        training = adaprox.flax.lazy_training(
            loss, tables=getattr(adaprox.lazy, name)(**KEYS), dense=REST, **options
        )
        state, step, values = training.init(model, *batches[0]), jax.jit(training.step), []
        for batch in batches:
            state, value = step(state, *batch)
            values.append(value)
        found = jax.tree.leaves(training.params(state))
        table = getattr(adaprox, name)(**KEYS)
        expected, dense_values = dense_run(dense_loss, params, batches, table, **options)

    assert len(state.tables) == 2
    chex.assert_tree_all_finite(found)
    np.testing.assert_allclose(values, dense_values, atol=1e-5)
    chex.assert_trees_all_close(found, jax.tree.leaves(expected), rtol=0, atol=2e-6)
    assert {int(x.skipped) for x in state.tables.values()} == {2 * options["skip_nonfinite"]}
