"""Terms and SOAP under a layout: each kernel has its own axes, and a stack equals its layers."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adaprox

RNG, LAYERS = np.random.default_rng(0), 3
X = RNG.standard_normal((16, 8), np.float32)
SHAPES = {"query": (8, 2, 4), "bias": (2, 4), "out": (2, 4, 8), "torch": (8, 8)}


def drawn(*shape):
    return RNG.standard_normal(shape, np.float32) / 3


STACKED = {
    "layers": {name: drawn(LAYERS, *shape) for name, shape in SHAPES.items()},
    "head": drawn(8, 4),
    "unused": drawn(8, 8),
}


def unstacked(params):
    layers = [jax.tree.map(lambda x, i=i: x[i], params["layers"]) for i in range(LAYERS)]
    return params | {"layers": layers}


def layer(x, p):
    heads = jnp.tanh(jnp.einsum("bd,dhs->bhs", x, p["query"]) + p["bias"])
    return x + jnp.tanh(jnp.einsum("bhs,hsd->bd", heads, p["out"])) @ p["torch"].T


def apply(params, x):
    if isinstance(params["layers"], list):
        return functools.reduce(layer, params["layers"], x) @ params["head"]
    return jax.lax.scan(lambda x, p: (layer(x, p), None), x, params["layers"])[0] @ params["head"]


LAYOUT = adaprox.layout(apply, STACKED, X)
# Each layer's gradients are half the size of those before, so that a shared budget would show.
GRADIENTS = jax.tree.map(lambda x: drawn(12, *x.shape), STACKED)
GRADIENTS["layers"] = jax.tree.map(
    lambda g: np.einsum("tl...,l->tl...", g, np.float32([1, 0.5, 0.25])), GRADIENTS["layers"]
)
GRADIENTS["layers"]["torch"][:2, 1] = 0  # as for an expert that the first batches pass by
GRADIENTS["unused"] *= 0


def train(build, form=lambda params: params):
    start = form(STACKED)
    optimizer = build(adaprox.layout(apply, start, X))

    def step(carry, gradients):
        updates, state = optimizer.update(form(gradients), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.jit(lambda: jax.lax.scan(step, (start, optimizer.init(start)), GRADIENTS)[0][0])()


def adam(kind, term, *arguments, **keywords):
    return lambda layout: adaprox.adam(0.02, **{kind: term(*arguments, layout=layout, **keywords)})


def soap_on_units(layout):
    budget = adaprox.top_groups(0.5, layout=layout)
    return adaprox.soap(0.02, layout=layout, sides="inputs", refresh_every=9, constraint=budget)


OPTIMIZERS = {
    "top_k in each layer": adam("constraint", adaprox.top_k, 0.25, per_leaf=True, ramp=4),
    "top_k": adam("constraint", adaprox.top_k, 0.25, ramp=(2, 6)),
    "top_groups": adam("constraint", adaprox.top_groups, 3, ramp=20),
    "n_of_m": adam("constraint", adaprox.n_of_m, 2, 4, ramp=20),
    "group_l2": adam("penalty", adaprox.group_l2, 0.5),
    "group_linf": adam("penalty", adaprox.group_linf, 1.0),
    "l2_ball": adam("constraint", adaprox.l2_ball, 0.5),
    "l1_ball": adam("constraint", adaprox.l1_ball, 1.0),
    "soap": lambda layout: adaprox.soap(0.02, layout=layout, refresh_every=9),
    "soap on units": soap_on_units,
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_stack_gives_what_its_layers_give(name):
    together, apart = unstacked(train(OPTIMIZERS[name])), train(OPTIMIZERS[name], unstacked)
    chex.assert_trees_all_close(together, apart, rtol=0, atol=2e-5)
    chex.assert_trees_all_equal(*(jax.tree.map(lambda x: x == 0, t) for t in (together, apart)))
    plain = unstacked(train(lambda _: optax.adam(0.02)))
    assert abs(apart["layers"][2]["query"] - plain["layers"][2]["query"]).max() > 0.01
    np.testing.assert_array_equal(apart["unused"], STACKED["unused"])
    np.testing.assert_allclose(apart["layers"][2]["bias"], plain["layers"][2]["bias"], atol=0.05)


def test_soap_takes_the_steps_of_the_same_layers_as_plain_matrices():
    def as_matrices(params):
        def of_layer(p):
            matrices = p["query"].reshape(8, 8), p["out"].reshape(8, 8), p["torch"].T
            return *matrices, p["bias"].ravel()

        return [*map(of_layer, unstacked(params)["layers"]), params["head"]]

    soap, params = adaprox.soap(0.02, refresh_every=9), as_matrices(STACKED)
    state, update = soap.init(params), jax.jit(soap.update)
    for t in range(12):
        updates, state = update(
            as_matrices(jax.tree.map(lambda g, t=t: g[t], GRADIENTS)), state, params
        )
        params = optax.apply_updates(params, updates)
    chex.assert_trees_all_close(as_matrices(train(OPTIMIZERS["soap"])), params, rtol=0, atol=2e-5)


def stepped(**terms):
    return jax.jit(lambda x: adaprox.prox(x, 1.0, **terms))(STACKED)


def unit_norms(params):
    """Of each kernel, by layer and unit."""
    inputs = {"query": 1, "out": (1, 2), "torch": 2}
    squares = (np.square(params["layers"][name]).sum(axes) for name, axes in inputs.items())
    return np.sqrt([each.reshape(LAYERS, 8) for each in squares])


def test_top_groups_keeps_each_layer_s_longest_units_and_the_whole_head():
    found, norms = stepped(constraint=adaprox.top_groups(0.5, layout=LAYOUT)), unit_norms(STACKED)
    expected = np.where(norms > np.median(norms, -1, keepdims=True), norms, 0)
    np.testing.assert_allclose(unit_norms(found), expected, rtol=1e-6)
    np.testing.assert_array_equal(found["head"], STACKED["head"])


def test_a_group_penalty_spares_the_head_and_a_ball_bounds_it():
    ball = adaprox.l2_ball(0.5, layout=LAYOUT)
    found = stepped(penalty=adaprox.group_l2(0.6, layout=LAYOUT), constraint=ball)
    expected = np.clip(unit_norms(STACKED) - 0.6, 0, 0.5)
    assert (expected == 0).any() and (expected == 0.5).any()
    np.testing.assert_allclose(unit_norms(found), expected, atol=1e-5)
    head = np.linalg.norm(found["head"], axis=0)
    np.testing.assert_allclose(
        head, np.minimum(np.linalg.norm(STACKED["head"], axis=0), 0.5), atol=1e-5
    )


def test_a_mask_narrows_the_kernels():
    found = stepped(constraint=adaprox.top_k(0, layout=LAYOUT, mask="query|bias|unused"))
    report = adaprox.sparsity(found, layout=LAYOUT)
    assert [name for name, counts in report.leaves.items() if counts.zeros] == ["layers/query"]


def test_sparsity_counts_by_role_and_by_layer():
    params = jax.tree.map(np.copy, STACKED)
    params["layers"]["torch"][1, :3] = 0
    report = adaprox.sparsity(params, layout=LAYOUT)
    assert [report.layers[f"layers/torch[{i}]"] for i in (0, 1)] == [(64, 0, 8, 0), (64, 24, 8, 3)]
    assert report.roles == {
        "kernel": (608, 24, 76, 3),
        "unused": (64, 0, 0, 0),
        "vector": (24, 0, 0, 0),
    }
    assert "layers/torch[1]" in str(report) and report.total.weights == 696


@pytest.mark.parametrize(
    "build",
    [
        lambda **k: adaprox.top_groups(0.5, -1, **k),
        lambda **k: adaprox.n_of_m(2, 4, axis=0, **k),
        lambda **k: adaprox.group_l2(1.0, axis=0, **k),
        lambda **k: adaprox.l1_ball(1.0, axis=0, **k),
        lambda **k: adaprox.sparsity(STACKED, axis=-1, **k),
    ],
)
def test_an_axis_beside_a_layout_is_refused(build):
    with pytest.raises(ValueError, match="axis= or layout=, not both"):
        build(layout=LAYOUT)


@pytest.mark.parametrize("name", ["top_k", "group_l2", "soap"])
def test_a_layout_of_another_tree_is_refused_at_init(name):
    optimizer = OPTIMIZERS[name](LAYOUT)
    with pytest.raises(ValueError, match="another tree: it lacks the leaf 'params/head'"):
        optimizer.init({"params": STACKED})
    with pytest.raises(ValueError, match=r"another tree: for the leaf 'head' .* it has \(8, 4\)"):
        optimizer.init(STACKED | {"head": drawn(8, 5)})


def test_a_mask_in_a_layout_s_place_is_refused():
    with pytest.raises(TypeError, match="goes in mask="):
        adaprox.top_k(0.1, layout=LAYOUT.kernels)
