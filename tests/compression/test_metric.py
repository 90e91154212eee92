"""The metric holds on rows that `compress` has not seen, whatever the loss and the inputs are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from tests.compression.test_compress import RNG, compress, correlated, error, linear_loss

X, NEW = np.split(correlated(4096, 32), 2)
W = RNG(1).normal(size=(32, 48)).astype("f")
TWO_OF_FOUR, FOUR_BITS = adaprox.n_of_m(2, 4), adaprox.quantized(4)


def plain_error(constraint):
    return error(adaprox.prox(W, 1.0, constraint=constraint), W, NEW)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_one_inputs_units_do_not_matter(factor):
    units = np.float32(np.where(np.arange(32) == 3, factor, 1))
    found = compress(linear_loss, W / units[:, None], [X * units], TWO_OF_FOUR) * units[:, None]
    assert error(found, W, NEW) < 1.05 * error(compress(linear_loss, W, [X], TWO_OF_FOUR), W, NEW)


def test_rare_huge_activations_leave_the_other_rows_better_than_rounding():
    x = X.copy()
    x[::128, 3] = 30_000
    assert error(compress(linear_loss, W, [x], FOUR_BITS), W, NEW) < plain_error(FOUR_BITS)


@pytest.mark.parametrize("rows", [1, 3, 12])
@pytest.mark.parametrize("constraint", [FOUR_BITS, TWO_OF_FOUR], ids=["4 bits", "2:4"])
def test_a_few_rows_do_no_harm(rows, constraint):
    found = [compress(linear_loss, W, [x], constraint) for x in X[: 4 * rows].reshape(4, rows, -1)]
    assert np.mean([error(each, W, NEW) for each in found]) <= 1.001 * plain_error(constraint)


def test_batches_of_one_row_do_as_well_as_one_batch_of_them():
    apart, together = (compress(linear_loss, W, x, TWO_OF_FOUR) for x in (X[:256, None], [X[:256]]))
    assert error(apart, W, NEW) < 1.1 * error(together, W, NEW) < 0.7 * plain_error(TWO_OF_FOUR)


def test_rows_that_the_loss_masks_do_not_count():
    def loss(w, batch):
        return jnp.sum(jnp.sin(batch[0] @ w / 9).sum(1) * batch[1])

    padded = np.vstack([X[:256], np.full((768, 32), 9, "f")]), np.float32(np.arange(1024) < 256)
    wanted = compress(loss, W, [(X[:256], np.ones(256, "f"))], TWO_OF_FOUR)
    assert_allclose(compress(loss, W, [padded], TWO_OF_FOUR), wanted, atol=1e-3)


def through_a_loop(y):
    return jax.lax.while_loop(lambda y: y.sum() > 1, lambda y: y / 2, abs(y)).sum()


USELESS = {
    "at its minimum": lambda y: jnp.sum((y - jax.lax.stop_gradient(y)) ** 2),
    "a count": lambda y: jnp.sum(y.argmax(1) == 0),
    "not finite": lambda y: jnp.sqrt(jnp.sum((y - jax.lax.stop_gradient(y)) ** 2)),
    "beyond jax.grad": through_a_loop,
}


@pytest.mark.integration
@pytest.mark.parametrize("name", USELESS)
def test_under_a_loss_with_no_useful_gradient_rows_weigh_alike(name):
    def found(loss):
        params, budget = {"a": W, "b": 2 * W}, adaprox.top_k(0.5)
        return compress(lambda p, x: loss(x @ p["a"] + x @ p["b"]), params, [X], budget, mend=False)

    jax.tree.map(assert_allclose, found(USELESS[name]), found(jnp.sum))


@pytest.mark.integration
@pytest.mark.parametrize("is_tied", [False, True])
def test_a_table_is_compressed_if_a_mask_names_it(is_tied):
    def hidden(params, ids):
        return jnp.tanh(params["words"][ids] @ params["mix"])

    def loss(params, ids):
        return jnp.sin(hidden(params, ids) @ params["words" if is_tied else "head"].T).mean()

    words, ids = RNG(2).normal(size=(600, 32)).astype("f"), np.arange(600)
    params = {"words": words, "head": words[::-1], "mix": correlated(32, 32) / 30}
    layout = adaprox.layout(loss, params, ids)
    assert compress(loss, params, [ids], adaprox.quantized(format="q4_0"))["words"] is words
    q4_0 = adaprox.quantized(format="q4_0", layout=layout, mask="words")
    encoded = compress(loss, params, [ids], q4_0, encode=True)
    assert encoded["words"].blocks().shape == (600, 18)
    found, plain = adaprox.decode(encoded), adaprox.prox(params, 1.0, constraint=q4_0)
    assert_array_equal(adaprox.unpack(adaprox.pack(found, q4_0))["words"], found["words"])
    x = hidden(params, ids) if is_tied else np.eye(32)
    ours, rounded = (error(each["words"].T, words.T, x) for each in (found, plain))
    assert ours <= (0.8 if is_tied else 1.001) * rounded


def test_outputs_make_up_for_each_other_where_the_loss_mixes_them(monkeypatch):
    """With white inputs, GPTQ alone is plain rounding."""
    rng = np.random.default_rng(0)
    w, head = rng.normal(size=(32, 64)).astype("f"), rng.normal(size=(64, 16)).astype("f")
    x, noise = rng.normal(size=(2048, 32)).astype("f"), rng.normal(size=(2048, 16)).astype("f")

    def loss(w, batch):
        return ((batch[0] @ w @ head - batch[1]) ** 2).mean()

    def rise():
        batches, q4_0 = [(x, x @ w @ head + noise)], adaprox.quantized(format="q4_0")
        return np.sum(((adaprox.compress(loss, w, batches, q4_0, progress=False) - w) @ head) ** 2)

    two_sided = rise()
    monkeypatch.setattr("adaprox.compression.one_shot.output_grams.SMALLEST", 128)
    assert two_sided < 0.7 * rise()
