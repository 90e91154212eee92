"""Small tasks, and the loop that a user would write for them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from adaprox.runner import Task

BATCH, STEPS_IN_A_PASS = 16, 7
X = np.random.default_rng(0).standard_normal((140, 6), np.float32)
Y = np.tanh(X[:, :2] - X[:, 2:4])
TRAIN, VALIDATION, TEST = ((X[r], Y[r]) for r in np.split(np.arange(140), [100, 121]))

TASK_FILE = """\
import jax, jax.numpy as jnp, numpy as np
from adaprox.runner import Task

x = np.random.default_rng(0).standard_normal((200, 6), np.float32)
y = x[:, 0] - x[:, 1]

def loss(params, batch, key=None):
    noise = 0 if key is None else 0.1 * jax.random.normal(key, batch[1].shape)
    return jnp.mean((batch[0] @ params["w"] + noise - batch[1]) ** 2)

init = lambda key: {"w": jax.random.normal(key, (6,))}
task = Task(init, loss, (x[:160], y[:160]), (x[160:], y[160:]))
"""


def init(key):
    first, second = jax.random.split(key)
    return {
        "hidden": {"kernel": jax.random.normal(first, (6, 8)) / 3, "bias": jnp.full(8, 0.1)},
        "output": {"kernel": jax.random.normal(second, (8, 2)) / 3},
    }


def errors(params, batch):
    hidden = jnp.tanh(batch[0] @ params["hidden"]["kernel"] + params["hidden"]["bias"])
    return hidden @ params["output"]["kernel"] - batch[1]


def loss(params, batch):
    return jnp.mean(errors(params, batch) ** 2)


def metrics(params, batch):
    return {"close": jnp.mean(abs(errors(params, batch)) < 0.3)}


MLP = Task(init, loss, TRAIN, VALIDATION, TEST, metrics)


def config(*algorithms, **keys):
    return {"batch_size": BATCH, "passes": 3, "plots": [], "algorithms": list(algorithms)} | keys


def batches(seed=0, passes=3, rows=TRAIN):
    """Each step's batch and key, as the docs state them."""
    rng, stream = np.random.default_rng(seed), jax.random.fold_in(jax.random.key(seed), 2**31 - 1)
    for done in range(passes):
        order = np.tile(rng.permutation(len(rows[0])), 2)
        for i in range(STEPS_IN_A_PASS):
            batch = tuple(x[order[i * BATCH : (i + 1) * BATCH]] for x in rows)
            yield batch, jax.random.fold_in(stream, done * STEPS_IN_A_PASS + i)


def by_hand(optimizer, task=MLP, seed=0, passes=3):
    @jax.jit
    def step(params, state, batch):
        updates, state = optimizer.update(jax.grad(task.loss)(params, batch), state, params)
        return optax.apply_updates(params, updates), state

    params = task.init(jax.random.key(seed))
    state = optimizer.init(params)
    for batch, _ in batches(seed, passes, task.train):
        params, state = step(params, state, batch)
    return params


def assert_close(found, expected, tolerance=2e-5):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=tolerance), found, expected)


def near(value):
    return pytest.approx(float(value), rel=1e-4)
