"""A Gram matrix must say how far a change of weights moves their product, in any form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from numpy.testing import assert_allclose

import adaprox
from adaprox.compression.one_shot.calibration import Calibration, Pass
from adaprox.compression.one_shot.squared_gradients import measured_gradients
from adaprox.core.journal import Journal
from adaprox.solvers.full_metric.layer_problem import as_matrix, in_blocks
from adaprox.tracing.traced_model import Variables

pytestmark = pytest.mark.integration

RNG = np.random.default_rng(0)
X, IDS = RNG.normal(size=(6, 5, 4)).astype("f"), np.array([2, 0, 0, 2, 2, 0])
NHC = "NHC", "HIO", "NHC"


def conv(w, x, **options):
    return lax.conv_general_dilated(x, w, (2,), [(1, 2)], dimension_numbers=NHC, **options)


def with_taps_out_of_order(w, x):
    axes = lax.ConvDimensionNumbers((0, 3, 1, 2), (3, 2, 1, 0), (0, 3, 2, 1))
    images = x.reshape(3, 4, 5, 2)
    return lax.conv_general_dilated(images, w, (1, 2), "SAME", dimension_numbers=axes)


def routes(x):
    return IDS + (x[:, 0, 0] > 99)


# Each is linear in the kernel, whose shape follows it.
PRODUCTS = {
    "transposed": (lambda w, x: jnp.einsum("od,btd->otb", w, x), (3, 4)),
    "from heads": (lambda w, x: jnp.einsum("bhd,hdo->bo", x, w), (5, 4, 3)),
    "scaled": (lambda w, x: x @ (w * 0.5), (4, 3)),
    "used twice": (lambda w, x: jnp.stack([x @ w, jnp.cos(x) @ w]), (4, 3)),
    "sliced": (lambda w, x: jnp.concatenate([x @ w[:, :2], jnp.cos(x) @ w[:, 2:]], -1), (4, 6)),
    "joined": (lambda w, x: x @ jnp.concatenate([jnp.zeros((1, 3)), w]), (3, 3)),
    "convolution": (lambda w, x: conv(w, x, rhs_dilation=(2,)), (2, 4, 3)),
    "flipped": (lambda w, x: lax.conv_transpose(x, w, (2,), "SAME", None, NHC, True), (3, 2, 4)),
    "grouped": (lambda w, x: conv(w, x, feature_group_count=2), (3, 2, 6)),
    "taps out of order": (with_taps_out_of_order, (3, 2, 2, 4)),
    "square taps out of order": (with_taps_out_of_order, (2, 2, 2, 4)),
    "named": (lambda w, x: x @ checkpoint_name(jax.device_put(w), "w"), (4, 3)),
    "handed back": (lambda w, x: x @ lax.cond(x.sum() > 0, lambda: w, lambda: w), (4, 3)),
    "mapped experts": (lambda w, x: jax.vmap(jnp.matmul)(x, w), (6, 4, 3)),
    "looked up": (lambda w, x: jnp.einsum("btd,bdo->bto", x, w[routes(x)]), (3, 4, 2)),
    "ragged": (
        lambda w, x: lax.ragged_dot(x[:, 0], w, jnp.bincount(routes(x), length=3)),
        (3, 4, 2),
    ),
    "in a scan": (lambda w, x: lax.map(lambda row: row @ w, x), (4, 3)),
    "counted": (lambda w, x: lax.scan(lambda i, row: (i + 1, row @ w[i]), 0, x)[1], (6, 4, 3)),
    "a stack": (
        lambda w, x: lax.scan(lambda c, a: (c, a[0] @ a[1]), 0, (x, w), reverse=True)[1],
        (6, 4, 3),
    ),
}


def replaced(loss, params, step, mend=False, power=0):
    layout = adaprox.layout(loss, params, X)
    kernels = {name: leaf for name, leaf in layout.leaves.items() if leaf.role == "kernel"}
    calibration = Calibration(loss, Variables.of(params), [X], kernels)
    gradients = measured_gradients(calibration, [], {}, Journal(None), lambda: None)
    leaves = list(map(np.array, calibration.given))
    versions = [lambda place, _: jnp.array(leaves[place]), calibration.original]
    stream = Pass(calibration, versions[: 1 + mend])
    for matrix in calibration.matrices:
        found = step(matrix, *stream.moments(matrix, gradients.row_weights(matrix, power)))
        matrix.put_into(leaves[calibration.names.index(matrix.kernel.name)], as_matrix(found))
    return jax.tree.unflatten(jax.tree.structure(params), leaves)


@pytest.mark.parametrize("name", PRODUCTS)
def test_the_gram_matrices_measure_a_change(name):
    product, shape = PRODUCTS[name]
    (w, change), measured = RNG.normal(size=(2, *shape)).astype("f"), []

    def step(matrix, blocks, moments):
        own = in_blocks(matrix.taken_from(change), len(blocks))
        measured.append(jnp.sum(own * (moments.gram.sum(1) @ own)))
        return own

    assert_allclose(replaced(lambda w, x: jnp.sin(product(w, x)).sum(), w, step), change)
    assert_allclose(sum(measured), jnp.sum(jax.jit(product)(change, X) ** 2), rtol=1e-4)


@pytest.mark.parametrize("name", ["scaled", "in a scan"])
def test_rows_are_weighted_by_the_gradient_at_their_outputs(name):
    product, shape = PRODUCTS[name]
    (w, v), grams = RNG.normal(size=(2, *shape)).astype("f"), []

    def rest(y):
        return jnp.sin(jnp.tanh(y) @ v.T + y.sum(-1, keepdims=True)).sum()

    def step(matrix, blocks, moments):
        grams.append(moments.gram.sum((0, 1)))
        return blocks

    replaced(lambda w, x: rest(product(w, x)), w, step, power=0.75)
    weights = np.linalg.norm(jax.grad(rest)(product(w, X)), axis=-1) ** 1.5
    wanted = np.einsum("bt,bti,btj->ij", weights, X, X)
    assert_allclose(grams[0] / np.trace(grams[0]), wanted / np.trace(wanted), atol=1e-5)


def test_the_second_factor_is_the_gram_matrix_of_the_gradients_at_the_outputs():
    w, v = RNG.normal(size=(2, 4, 8)).astype("f")

    def rest(y):
        return jnp.sin(jnp.tanh(y) @ v.T).sum()

    def loss(w, x):
        return rest(x @ w)

    kernels = adaprox.layout(loss, w, X).leaves
    calibration = Calibration(loss, Variables.of(w), [X[:3], X[3:]], kernels)
    [matrix] = calibration.matrices
    gradients = measured_gradients(calibration, [], {matrix: 4}, Journal(None), lambda: None)
    g = np.float64(jax.grad(rest)(X @ w)).reshape(-1, 8)
    lengths = np.linalg.norm(g, axis=1)
    parts = (g * lengths[:, None] ** -0.25).reshape(-1, 2, 4)
    gram = np.einsum("rbi,rbj->bij", parts, parts)
    gram /= np.einsum("bii->", gram) / 8
    rows = np.sum(lengths**1.5) ** 2 / np.sum(lengths**3)
    wanted = np.where(np.eye(4), gram + 0.01, gram * 0.75 * rows / (rows + 4))
    assert_allclose(gradients.output_metric(matrix), wanted, atol=1e-4)


def test_a_gradient_in_runs_of_stages_is_that_of_one_run(monkeypatch):
    def grams():
        found = []
        replaced(residual_stack, stack, lambda _, w, x: found.append(x.gram) or w, power=0.75)
        return found

    stack = RNG.normal(size=(9, 4, 4)).astype("f")
    wanted = grams()
    monkeypatch.setattr("adaprox.tracing.kernels.backpropagation.KEPT_BYTES", 1)
    assert_allclose(grams(), wanted, rtol=1e-6)


def test_the_drift_is_what_the_residual_sum_lacks():
    def first(params, x):
        return jnp.tanh(x @ params["a"])

    def second(params, x):
        return first(params, x) + (jnp.cos(first(params, x)) @ params["b"] + 1)

    def loss(params, x):
        h = first(params, x)
        return jnp.sin(h + (jnp.cos(h) @ params["b"] + 1)).sum()

    def halved(matrix, w, moments):
        drifts.append(as_matrix(moments.drift.sum(1)))
        return w / 2

    params, drifts = dict(zip("ab", RNG.normal(size=(2, 4, 4)).astype("f"), strict=True)), []
    replaced(loss, params, halved, mend=True)
    changed = params | {"a": params["a"] / 2}
    rows, lacking = jnp.cos(first(changed, X)), second(params, X) - second(changed, X)
    assert_allclose(drifts[1], jnp.einsum("bti,bto->io", rows, lacking), atol=1e-4)


def residual_stack(w, x):
    return lax.scan(lambda x, w: (x + jnp.tanh(x @ w), None), x, w)[0].sum()


def test_what_is_held_between_kernels_does_not_grow_with_depth():
    def step(matrix, w, moments):
        held.append(sum(x.size == X.size for x in jax.live_arrays()))
        return w

    held = []
    replaced(residual_stack, RNG.normal(size=(8, 4, 4)).astype("f"), step, mend=True)
    assert max(held[2:]) <= held[1]
