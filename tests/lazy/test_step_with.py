"""A table on the lazy path and the rest of a model on an Optax optimiser, in one step."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adaprox

pytestmark = pytest.mark.quick

_rng = np.random.default_rng(0)
TABLE, HEAD = _rng.normal(size=(9, 2)), {"kernel": _rng.normal(size=2)}
INDICES, TARGETS = _rng.integers(-1, 8, size=(6, 4, 3)), _rng.normal(size=(6, 4))


def loss(rows, head, targets):
    return jnp.mean((jnp.tanh(rows.sum(1)) @ head["kernel"] - targets) ** 2)


def train_lazily(lazy, optimizer, loss, **options):
    step = lazy.step_with(optimizer, loss, **options)
    carry = lazy.init(TABLE), HEAD, optimizer.init(HEAD)
    (state, head, _), outputs = jax.lax.scan(lambda c, x: step(c, *x), carry, (INDICES, TARGETS))
    return lazy.materialize(state), head, outputs


@pytest.mark.parametrize("name", ["adagrad", "ftrl_proximal"])
def test_it_gives_the_weights_of_dense_training(x64, name):
    arguments = {"learning_rate": 0.3, "penalty": adaprox.l1(0.05)}
    parts = {"table": getattr(adaprox, name)(**arguments), "head": optax.adam(0.1)}
    dense = optax.partition(parts, ("table", "head"))

    def step(carry, batch):
        (weights, state), (indices, targets) = carry, batch
        value, grads = jax.value_and_grad(
            lambda w: loss(jnp.where(indices[..., None] < 0, 0, w[0][indices]), w[1], targets)
        )(weights)
        updates, state = dense.update(grads, state, weights)
        return (optax.apply_updates(weights, updates), state), value

    carry = (TABLE, HEAD), dense.init((TABLE, HEAD))
    (weights, _), values = jax.lax.scan(step, carry, (INDICES, TARGETS))
    ours = train_lazily(getattr(adaprox.lazy, name)(**arguments), parts["head"], loss)
    chex.assert_trees_all_close(ours, (*weights, values), rtol=0, atol=1e-12)


def test_a_line_search_gets_the_loss_and_auxiliary_output_comes_back(x64):
    def with_aux(rows, head, targets):
        return loss(rows, head, targets), loss(rows, HEAD, targets)

    search = optax.chain(optax.sgd(1e3), optax.scale_by_backtracking_linesearch(100))
    _, head, (values, aux) = train_lazily(adaprox.lazy.ogd(0.0), search, with_aux, has_aux=True)
    assert values[0] == pytest.approx(aux[0])
    assert 0 < abs(head["kernel"] - HEAD["kernel"]).max() < 100


def test_the_compiled_step_copies_no_table():
    lazy, adam = adaprox.lazy.adagrad(0.1, penalty=adaprox.l1(1e-3)), optax.adam(0.1)
    carry = jax.eval_shape(lazy.init, jnp.zeros((2**16, 2))), HEAD, adam.init(HEAD)
    step = jax.jit(lazy.step_with(adam, loss), donate_argnums=0)
    compiled = step.lower(carry, INDICES[0], TARGETS[0]).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**16
    assert not re.search(r"\[65536,\S* copy\(", compiled.as_text())
