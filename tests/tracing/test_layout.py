"""The ways in which a plain function can use a leaf."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.custom_partitioning import custom_partitioning

import adaprox

pytestmark = [pytest.mark.quick, pytest.mark.integration]

X = jax.ShapeDtypeStruct((5, 8), np.float32)


def leaf_of(apply, *shape, x=X):
    return adaprox.layout(apply, {"w": jax.ShapeDtypeStruct(shape, np.float32)}, x).leaves["w"]


@jax.custom_vjp
def custom_product(x, w):
    return x @ w


custom_product.defvjp(
    lambda x, w: (x @ w, (x, w)), lambda saved, g: (g @ saved[1].T, saved[0].T @ g)
)


def by_index(w, x):
    for i in range(len(w)):
        x = x @ w[i]
    return x


def in_a_loop(w, x):
    return jax.lax.fori_loop(0, len(w), lambda i, x: x @ w[i], x)


def until_small(w, x):
    return jax.lax.while_loop(lambda c: c[0].sum() > 1, lambda c: (c[0] @ c[1], c[1]), (x, w))[0]


def recurrent(w, x):
    return jax.lax.scan(lambda h, x: (jnp.tanh(h @ w + x), None), jnp.zeros(8), x)[0]


def in_two_scans(w, x):
    def block(x, w):
        return jax.lax.scan(lambda x, w: (x @ w, None), x, w)[0], None

    return jax.lax.scan(block, x, w)[0]


def partitioned(w, x):
    product = custom_partitioning(lambda x, w: x @ w)
    product.def_partition(partition=None, sharding_rule="i j, j k -> i k")
    return product(x, w)


def solved(w, x):
    return jax.scipy.sparse.linalg.cg(lambda z: z + z @ w, x)[0]


def through_a_reference(w, x):
    held = jax.new_ref(jnp.zeros(x.shape))
    held[...] = x
    held[...] = held[...] @ w
    return held[...]


PLAIN = (0,), (1,), ()
# A function of a leaf and an input; the leaf's shape; and its inputs, outputs and stack.
KERNELS = {
    "transposed": (lambda w, x: x @ w.T, (4, 8), ((1,), (0,), ())),
    "on the left": (lambda w, x: w @ x.T, (4, 8), ((1,), (0,), ())),
    "one output": (lambda w, x: x @ w, (8,), ((0,), (), ())),
    "one input": (lambda w, x: x[:, :1] @ w, (1, 4), ((0,), (1,), ())),
    "merged inputs": (lambda w, x: x @ w.reshape(8, 3), (2, 4, 3), ((0, 1), (2,), ())),
    "split outputs": (
        lambda w, x: jnp.einsum("bd,dhs", x, w.reshape(8, 2, 3)),
        (8, 6),
        ((0,), (1,), ()),
    ),
    "merged and split": (lambda w, x: x @ w.ravel().reshape(8, 6), (8, 6), ((0,), (1,), ())),
    "fused": (lambda w, x: [x @ part for part in jnp.split(w, 3, 1)], (8, 12), ((0,), (1,), ())),
    "sliced": (lambda w, x: x @ w[1:] + w[0], (9, 4), ((0,), (1,), ())),
    "joined": (
        lambda w, x: jnp.einsum("bd,kdo", x, jnp.stack([w, 2 * w])),
        (8, 4),
        ((0,), (1,), ()),
    ),
    "normalised": (lambda w, x: x @ (w / jnp.linalg.norm(w, axis=0)), (8, 4), ((0,), (1,), ())),
    "cast": (lambda w, x: x.astype("bfloat16") @ w.astype("bfloat16"), (8, 4), ((0,), (1,), ())),
    "jit and remat": (jax.jit(jax.checkpoint(lambda w, x: x @ w)), (8, 4), ((0,), (1,), ())),
    "custom_vjp": (lambda w, x: custom_product(x, w), (8, 4), ((0,), (1,), ())),
    "cond": (
        lambda w, x: jax.lax.cond(x[0, 0] > 0, lambda: x @ w, lambda: x),
        (8, 8),
        ((0,), (1,), ()),
    ),
    "custom_vmap": (jax.custom_batching.sequential_vmap(lambda w, x: x @ w), (8, 4), PLAIN),
    "custom_partitioning": (partitioned, (8, 4), PLAIN),
    "scaled_dot": (lambda w, x: jax.lax.scaled_dot(x, w), (8, 4), PLAIN),
    "cg": (solved, (8, 8), PLAIN),
    "through a reference": (through_a_reference, (8, 8), PLAIN),
    "while": (until_small, (8, 8), ((0,), (1,), ())),
    "recurrent": (recurrent, (8, 8), ((0,), (1,), ())),
    "jacfwd": (lambda w, x: jax.jacfwd(lambda x: jnp.sin(x @ w))(x), (8, 4), ((0,), (1,), ())),
    "by index": (by_index, (3, 8, 8), ((1,), (2,), (0,))),
    "fori_loop": (in_a_loop, (3, 8, 8), ((1,), (2,), (0,))),
    "stacked last": (lambda w, x: by_index(w.transpose(2, 0, 1), x), (8, 8, 3), ((0,), (1,), (2,))),
    "two scans": (in_two_scans, (2, 3, 8, 8), ((2,), (3,), (0, 1))),
    "batched": (lambda w, x: jnp.einsum("bd,bdo->bo", x, w), (5, 8, 4), ((1,), (2,), (0,))),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_is_followed(name):
    apply, shape, axes = KERNELS[name]
    leaf = leaf_of(lambda params, x: apply(params["w"], x), *shape)
    assert (leaf.role, leaf.inputs, leaf.outputs, leaf.stack) == ("kernel", *axes)


ONES = np.ones((8, 8), np.float32)
NOT_KERNELS = {
    "added to an activation": (lambda w, x: (x + w) @ ONES, (5, 8), "vector"),
    "scales an activation": (lambda w, x: jnp.einsum("bd,d->bd", x, w), (8,), "vector"),
    "scales a kernel's inputs": (lambda w, x: x @ (w[:, None] * ONES), (8,), "vector"),
    "scales a kernel's outputs": (lambda w, x: x @ (w * ONES), (8,), "vector"),
    "meets no input": (lambda w, x: x + (ONES @ w)[:5], (8, 8), "vector"),
    "a first carry": (
        lambda w, x: jax.lax.scan(lambda h, _: (h + x, h @ x.T), w, length=2),
        (5, 8),
        "vector",
    ),
    "looked up": (lambda w, x: w[x.argmax(1)] @ x.T, (8, 8), "table"),
    "tied": (lambda w, x: jnp.take(w, x.argmax(1), axis=0) @ w.T, (8, 4), "table"),
    "a bias that is transformed": (lambda w, x: x + jnp.fft.fft(w).real, (8,), "vector"),
    "transformed": (lambda w, x: x @ jnp.fft.fft(w).real, (8, 8), "unknown"),
    "factorised": (lambda w, x: jnp.linalg.solve(w, x.T), (8, 8), "unknown"),
    "only cast": (lambda w, x: (w.astype("bfloat16"), x)[1], (8, 4), "unused"),
    "its result is dropped": (lambda w, x: (x @ w, x)[1], (8, 4), "unused"),
}


@pytest.mark.parametrize("name", NOT_KERNELS)
def test_what_is_no_kernel(name):
    apply, shape, role = NOT_KERNELS[name]
    assert leaf_of(lambda params, x: apply(params["w"], x), *shape).role == role


@pytest.mark.parametrize(
    ("apply", "shape"),
    [(lambda p, x: x @ p["w"] @ p["w"].T, (8, 4)), (lambda p, x: x @ p["w"].reshape(8, 4), (32,))],
)
def test_two_uses_that_disagree_are_named_and_can_be_left_out(apply, shape):
    with pytest.raises(ValueError, match=r"the leaf 'w' .* two ways that disagree"):
        leaf_of(apply, *shape)
    layout = adaprox.layout(apply, {"w": np.ones(shape, "f")}, X, exclude="w")
    assert layout.leaves["w"].role == "excluded" and layout.kernels == {"w": False}


def test_a_matrix_that_only_foreign_code_reads_is_refused_by_name_or_left_out():
    def apply(params, x):
        return jax.pure_callback(np.matmul, X, x, params["foreign"]) @ params["w"]

    params = {"foreign": ONES, "w": ONES}
    layout = adaprox.layout(apply, params, X)
    assert "unknown, in pure_callback" in str(layout) and not layout.vectors["foreign"]
    with pytest.raises(ValueError, match=r"the leaf 'foreign' .* read by pure_callback"):
        adaprox.prox(params, 1.0, constraint=adaprox.n_of_m(2, 4, layout=layout))
    with pytest.raises(ValueError, match=r"layout\.kernels .* the leaf 'foreign'"):
        adaprox.l1(1.0, mask=layout.kernels)
    pruned = adaprox.prox(params, 1.0, constraint=adaprox.n_of_m(2, 4, layout=layout, mask="^w"))
    assert pruned["foreign"].all() and pruned["w"].mean() == 0.5
    assert adaprox.layout(apply, params, X, exclude="foreign").kernels["w"]


def test_experts_that_read_one_array_are_counted_apart():
    def apply(params, x):
        hidden = jax.nn.relu(jnp.einsum("td,edh->teh", x, params["up"]))
        return jnp.einsum("teh,eho->to", hidden, params["down"])

    up = np.random.default_rng(0).normal(size=(2, 8, 8)) * np.array([1, 0.1])[:, None, None]
    params = {"up": up.astype("f"), "down": np.ones((2, 8, 4), "f")}
    half = adaprox.top_k(0.5, layout=adaprox.layout(apply, params, X), per_leaf=True)
    pruned = adaprox.prox(params, 1.0, constraint=half)
    assert np.count_nonzero(pruned["up"], (1, 2)).tolist() == [32, 32]


def test_a_router_shows_experts_and_attention_shows_heads():
    def routed(params, x):
        gates = jax.nn.softmax(x @ params["router"])
        return jnp.einsum("te,teh->th", gates, jnp.einsum("td,edh->teh", x, params["w"]))

    def attention(params, x):
        q, k, v = (jnp.einsum("td,ndh->tnh", x, params[name]) for name in "qkw")
        return jnp.einsum("tnh,nhd->td", jax.nn.dot_product_attention(q, k, v), params["out"])

    params = dict.fromkeys(["q", "k", "w", "out"], np.ones((2, 8, 8))) | {"router": ONES[:, :2]}
    assert adaprox.layout(routed, params, X).leaves["w"].stack == (0,)
    assert not any(leaf.stack for leaf in adaprox.layout(attention, params, X).leaves.values())


def test_inputs_are_needed():
    with pytest.raises(ValueError, match="needs the model's inputs"):
        adaprox.layout(lambda w: ONES @ w, ONES)


def test_a_billion_weights_need_only_their_shapes():
    shapes = {"up": (24, 2048, 10_240), "down": (24, 10_240, 2048)}
    params = {name: jax.ShapeDtypeStruct(shape, jnp.float32) for name, shape in shapes.items()}

    def apply(params, x):
        return jax.lax.scan(lambda x, p: (x + x @ p["up"] @ p["down"], None), x, params)[0]

    before = sum(x.nbytes for x in jax.live_arrays())
    layout = adaprox.layout(apply, params, jax.ShapeDtypeStruct((1, 2048), jnp.float32))
    assert sum(x.nbytes for x in jax.live_arrays()) <= before
    assert layout.kernels == {"up": True, "down": True}


def test_the_table_shows_a_name_as_text():
    printed = str(
        adaprox.layout(lambda p, x: x @ p["\x1b[2J"], {"\x1b[2J": ONES, "spare": ONES}, X)
    )
    assert "\x1b" not in printed and printed.splitlines()[2].split() == ["spare", "8×8", "unused"]
