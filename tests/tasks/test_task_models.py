"""Each kind of model trains as in its own library's loop, and its weights open again."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx

from adaprox.runner import InputError, Task, load_weights, run
from tests.tasks.networks import (
    MLP,
    TRAIN,
    VALIDATION,
    assert_close,
    batches,
    by_hand,
    config,
    near,
)

pytestmark = [pytest.mark.quick, pytest.mark.integration]

SGD = config({"name": "optax.sgd", "learning_rate": [0.1, 1e-5], "momentum": 0.5})
OPTIMIZER = optax.sgd(0.1, momentum=0.5)


class Normed(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(not train, momentum=0.8)(nn.Dense(8)(x))
        return nn.Dense(2)(nn.Dropout(0.3, deterministic=not train)(x))


def test_linen_with_batch_statistics_and_dropout(tmp_path):
    def loss(variables, batch, key, train):
        found, changed = Normed().apply(
            variables, batch[0], train, rngs={"dropout": key}, mutable="batch_stats"
        )
        return jnp.mean((found - batch[1]) ** 2), changed

    task = Task(lambda key: Normed().init(key, TRAIN[0], False), loss, TRAIN, VALIDATION)
    results = run(SGD, task, out=tmp_path)

    variables = task.init(jax.random.key(0))
    params = variables.pop("params")
    state = OPTIMIZER.init(params)
    slope = jax.jit(
        jax.grad(lambda p, v, *given: loss({"params": p, **v}, *given, True), has_aux=True)
    )
    for batch, key in batches():
        gradients, variables = slope(params, variables, batch, key)
        updates, state = OPTIMIZER.update(gradients, state)
        params = optax.apply_updates(params, updates)
    variables |= {"params": params}
    assert_close(load_weights(tmp_path), variables)
    expected, _ = loss(variables, VALIDATION, jax.random.key(9), False)
    assert results.rows[0]["validation_loss"] == near(expected)
    assert_close(ocp.StandardCheckpointer().restore(tmp_path / "weights"), variables)


def squared(model, batch):
    return jnp.mean((model(batch[0]) - batch[1]) ** 2)


def test_nnx_with_batch_statistics_and_dropout(tmp_path):
    def init(key):
        rngs = nnx.Rngs(key)
        return nnx.Sequential(
            nnx.Linear(6, 8, rngs=rngs),
            nnx.BatchNorm(8, momentum=0.8, rngs=rngs),
            nnx.Dropout(0.3, rngs=rngs),
            nnx.Linear(8, 2, rngs=rngs),
        )

    task = Task(init, squared, TRAIN, VALIDATION)
    results = run(SGD, task, out=tmp_path)

    model = init(jax.random.key(0))
    optimizer = nnx.Optimizer(model, OPTIMIZER, wrt=nnx.Param)
    step = nnx.jit(lambda model, own, batch: own.update(model, nnx.grad(squared)(model, batch)))
    for batch, _ in batches():
        step(model, optimizer, batch)
    model.eval()
    assert results.rows[0]["validation_loss"] == near(squared(model, VALIDATION))
    for found in results.model, load_weights(tmp_path, task):
        assert_close(found(VALIDATION[0]), model(VALIDATION[0]))
    with pytest.raises(InputError, match=r"'hidden/bias' is absent in .*, and \(8,\) in the task"):
        load_weights(tmp_path, MLP)


def test_equinox(tmp_path):
    def init(key):
        return eqx.nn.MLP(6, 2, 8, 1, key=key)

    task = Task(init, lambda model, batch: squared(jax.vmap(model), batch), TRAIN, VALIDATION)
    run(SGD, task, out=tmp_path)
    arrays, rest = eqx.partition(init(jax.random.key(0)), eqx.is_array)
    plain = Task(lambda _: arrays, lambda p, b: task.loss(eqx.combine(p, rest), b), TRAIN, TRAIN)
    found = eqx.filter(load_weights(tmp_path, task), eqx.is_array)
    assert_close(found, by_hand(OPTIMIZER, plain))


def test_convolutions(capsys):
    model = nn.Sequential([lambda x: x[..., None], nn.Conv(2, (3,)), lambda x: x.mean(1)])
    task = Task(
        lambda key: model.init(key, TRAIN[0]),
        lambda params, batch: squared(model.bind(params), batch),
        TRAIN,
        VALIDATION,
    )
    assert_close(run(SGD, task, verbose=True).model, by_hand(OPTIMIZER, task))
    assert ("in turn" in capsys.readouterr().out) == (jax.default_backend() == "cpu")


@pytest.mark.parametrize(
    ("first", "matrix"),
    [
        (jnp.zeros((6, 2)), lambda p: p),
        (jnp.zeros((6, 2), jnp.bfloat16), lambda p: p),
        (
            [jnp.zeros((6, 2)), {"empty": jnp.zeros(0), "n": jnp.array(2)}],
            lambda p: p[0] * p[1]["n"],
        ),
    ],
    ids=["bare", "bfloat16", "odd leaves"],
)
def test_any_pytree_keeps_its_types(first, matrix, tmp_path):
    task = Task(lambda _: first, lambda p, b: squared(lambda x: x @ matrix(p), b), TRAIN, TRAIN)
    results = run(SGD, task, out=tmp_path)
    loaded = load_weights(tmp_path, task)
    assert jax.tree.map(jnp.result_type, loaded) == jax.tree.map(jnp.result_type, first)
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, results.model))
    assert results.rows[0]["train_loss"] == near(task.loss(loaded, TRAIN))
    assert results.rows[0]["train_loss"] < 0.3 * task.loss(first, TRAIN)


def test_missing_or_damaged_weights_are_named(tmp_path):
    with pytest.raises(InputError, match="holds no weights"):
        load_weights(tmp_path)
    run(SGD, MLP, out=tmp_path)
    (tmp_path / "weights/_METADATA").write_text("{")
    with pytest.raises(InputError, match="is damaged"):
        load_weights(tmp_path)


def test_nnx_that_changes_a_param():
    def init(key):
        rngs = nnx.Rngs(key)
        return nnx.WeightNorm(nnx.Linear(6, 2, rngs=rngs), rngs=rngs)

    model = init(jax.random.key(0))
    optimizer = nnx.Optimizer(model, OPTIMIZER, wrt=nnx.Param)
    step = nnx.jit(lambda model, own, batch: own.update(model, nnx.grad(squared)(model, batch)))
    for batch, _ in batches():
        step(model, optimizer, batch)
    found = run(SGD, Task(init, squared, TRAIN, VALIDATION)).model
    assert_close(nnx.state(found, nnx.Param), nnx.state(model, nnx.Param))


def test_keys_with_dots_are_kept_unless_two_would_be_saved_as_one(tmp_path):
    def task(first):
        return Task(lambda _: first, lambda p, b: 0 * optax.tree.sum(p), TRAIN, TRAIN)

    apart = {"a.b": jnp.ones(2), "a": {"c": jnp.zeros(2)}}
    run(SGD, task(apart), out=tmp_path / "apart")
    assert_close(load_weights(tmp_path / "apart"), apart, 0)
    with pytest.raises(InputError, match=r"both be saved as 'a\.b'"):
        run(SGD, task(apart | {"a": {"b": jnp.zeros(2)}}), out=tmp_path / "as one")
    assert not (tmp_path / "as one").exists()


def test_an_array_that_was_overwritten_by_its_namesake_is_named(tmp_path):
    with ocp.StandardCheckpointer() as orbax:
        orbax.save(tmp_path / "weights", {"a.b": np.ones(1), "a": {"b": np.zeros(1)}})
    with pytest.raises(InputError, match=r"is damaged .*saved as 'a\.b'"):
        load_weights(tmp_path)


def test_a_save_that_fails_leaves_no_weights_and_the_next_run_saves_them(tmp_path, monkeypatch):
    async def full_disk(*_, **__):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"cannot write .*weights"):
        patch.setattr(ocp.type_handlers.NumpyHandler, "serialize", full_disk)
        run(SGD, MLP, out=tmp_path)
    assert not (tmp_path / "weights").exists()
    assert_close(run(SGD, MLP, out=tmp_path).model, load_weights(tmp_path), 0)
    assert [path.name for path in tmp_path.glob("*weights*")] == ["weights"]
