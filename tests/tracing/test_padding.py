"""A padded program must give each batch the loss and the gradient that its own program gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxpr_as_fun
from numpy.testing import assert_allclose

from adaprox.compression.one_shot.batch_groups import batch_groups
from adaprox.tracing.traced_model import Variables, arrays_of
from tests.compression.test_shrink import drawn
from tests.tracing.models import MODELS

pytestmark = pytest.mark.integration

RNG = np.random.default_rng(0)
W, LENGTHS = RNG.normal(size=(4, 4)).astype("f"), (5, 7, 8)
X = np.arange(9.0, dtype="f")


def attention(y):
    return jax.nn.softmax(jnp.einsum("bqd,bkd->bqk", y, y)) @ y


def convolved(y):
    axes = "NHC", "HIO", "NHC"
    return lax.conv_general_dilated(y, np.stack([W, W.T, W]), (1,), "SAME", dimension_numbers=axes)


def recurrent(y, reverse):
    def step(h, x):
        return jnp.tanh(h + x), h

    last, every = lax.scan(step, y[:, 0], y.swapaxes(0, 1), reverse=reverse)
    return last + every


@jax.custom_jvp
def straight_through(y):
    return y.round()


straight_through.defjvps(lambda change, *_: change)

# Each takes (2, length, 4).
PADDED = {
    "attention with no mask": attention,
    "masks made by NumPy": lambda y: np.tril(np.ones((y.shape[1],) * 2, "f")) @ y,
    "moments": lambda y: (y - y.mean(1, keepdims=True)) / y.std(1, keepdims=True),
    "extremes": lambda y: (y - 9).max(1) + (y + 9).min(1) + y.prod(1) + (y - 9).argmax(1),
    "merged axes": lambda y: jnp.cumsum(y.reshape(-1, 4), 0).reshape(y.shape)[1],
    "ends": lambda y: y[:, -1:] * y[:, 1:] - y[:, :-1] + y[:, ::2].sum() + y[:, -3:].sum(),
    "rolled and flipped": lambda y: jnp.roll(y, -1, 1) * y[:, ::-1],
    "tiled and padded": lambda y: jnp.tile(y, (1, 2, 1))[:, -2] + jnp.pad(y, 1)[1:3, -1, 1:5],
    "picked": lambda y: y[np.arange(2), y[..., 0].argmax(1)] + y[:, y[0, :, 0].argmin()],
    "clamped": lambda y: lax.dynamic_slice_in_dim(y, 90 + y.argmax(), 2, 1),
    "past the end": lambda y: jnp.take(y, jnp.arange(y.shape[1]) + 1, 1, mode="clip"),
    "convolution": convolved,
    "recurrent": lambda y: recurrent(y, False) * recurrent(y, True),
    "scanned layers": lambda y: lax.scan(lambda y, _: (attention(y), None), y, length=2)[0],
    "custom derivatives": lambda y: jax.nn.softplus(jax.nn.softplus(y).sum(1)),
}
NOT_PADDED = {
    "sorted": lambda y: jnp.sort(y, 1)[:, 0],
    "summed backwards": lambda y: lax.cumsum(y, 1, reverse=True),
    "in Fortran's order": lambda y: y[0].reshape(4, -1, order="F")[0],
    "windows": lambda y: jax.vmap(lambda i: lax.dynamic_slice(X, [i], [y.shape[1]]))(np.arange(4)),
    "a gradient of its own": straight_through,
    "a branch": lambda y: lax.cond(y.sum() > 0, jnp.mean, jnp.max, y),
    "noise": lambda y: y * jax.random.normal(jax.random.key(0), y.shape),
}


@pytest.mark.parametrize("name", [*PADDED, *NOT_PADDED])
def test_each_batch_gets_its_own_loss_and_gradient(name):
    def loss(w, x):
        return jnp.sin((PADDED | NOT_PADDED)[name](x @ w) / 4).mean()

    batches = [RNG.normal(size=(2, n, 4)).astype("f") / 2 for n in LENGTHS]
    groups = batch_groups(loss, Variables.of(W), batches)
    assert len(groups) == (1 if name in PADDED else len(LENGTHS))
    for program, own, _ in groups if name in PADDED else ():
        run = jax.jit(jax.value_and_grad(lambda *x, p=program: jaxpr_as_fun(p)(*x)[0]))
        for number, arrays in own.items():
            value, gradient = jax.jit(jax.value_and_grad(loss))(W, batches[number])
            found = run(W, *arrays)
            assert_allclose(found[0], value, atol=1e-5)
            assert_allclose(found[1], gradient, atol=1e-4)


def test_an_array_that_only_some_batches_broadcast_is_not_padded():
    batches = [(np.ones((n, 4), "f"), np.ones((m, 4), "f")) for n, m in [(5, 1), (6, 6), (7, 7)]]
    assert len(batch_groups(lambda w, x: (x[0] + x[1] @ w).sum(), Variables.of(W), batches)) == 3


def test_short_batches_are_not_padded_to_a_very_long_one():
    batches = [np.ones((n, 4), "f") for n in (5, 500, 6, 7, 490)]
    groups = batch_groups(lambda w, x: (x @ w).mean(), Variables.of(W), batches)
    assert [(list(x.batches), len(x.first[0])) for x in groups] == [([0, 2, 3], 7), ([1, 4], 500)]


@pytest.mark.parametrize(
    ("name", "axis"), [("linen_scanned", 0), ("linen_lstm", 1), ("equinox_transformer", 1)]
)
def test_each_framework_s_model_is_padded(name, axis):
    model = MODELS[name]()
    params, x = drawn(model.params), np.asarray(model.x)

    def loss(params, x):
        return jnp.sin(jax.tree.leaves(model.apply(params, x))[0]).mean()

    batches = [np.take(x, range(n), axis, mode="wrap") for n in (3, 4, 5)]
    [(program, padded, _)] = batch_groups(loss, Variables.of(params), batches)
    [found] = jax.jit(jaxpr_as_fun(program))(*arrays_of(params), *padded[0])
    assert_allclose(found, jax.jit(lambda: loss(params, batches[0]))(), atol=1e-5)
