"""A config wraps Optax's optimisers, and names every set."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adaprox
from adaprox.runner import InputError, Task, run
from tests.membership import is_on_a_grid
from tests.tasks.networks import MLP, TRAIN, assert_close, by_hand, config

LAYOUT = adaprox.layout(MLP.loss, MLP.init(jax.random.key(0)), TRAIN)
L1_SPHERE = functools.partial(optax.projections.projection_l1_sphere, scale=5.0)


@pytest.mark.parametrize(
    ("keys", "arguments"),
    [
        (
            {"constraint": {"quantized": 4, "layout": True}},
            {"constraint": adaprox.quantized(4, layout=LAYOUT)},
        ),
        (
            {"constraint": {"quantized": "INT4", "layout": True}},
            {"constraint": adaprox.quantized(format="int4", layout=LAYOUT)},
        ),
        (
            {"penalty": {"l1": 0.01}, "metric": "adam", "latent": 0.9},
            {"penalty": adaprox.l1(0.01), "metric": "adam", "latent": 0.9, "learning_rate": 0.02},
        ),
        (
            {"constraint": {"sphere": 1, "layout": True}, "metric": "euclidean"},
            {"constraint": adaprox.sphere(layout=LAYOUT), "metric": "euclidean"},
        ),
        (
            {"constraint": {"spectral_ball": 0.5, "layout": True}},
            {"constraint": adaprox.spectral_ball(0.5, layout=LAYOUT)},
        ),
        (
            {"constraint": {"euclidean": {"projection": "l1_sphere", "scale": 5}}},
            {"constraint": adaprox.euclidean(L1_SPHERE)},
        ),
    ],
    ids=["quantized", "format", "l1", "sphere", "spectral_ball", "euclidean"],
)
def test_a_wrapped_entry_equals_a_loop_by_hand(keys, arguments):
    found = run(config({"name": "optax.radam", "learning_rate": 0.02, **keys}), MLP).model
    assert_close(found, by_hand(adaprox.proximal(optax.radam(0.02), **arguments)))


@pytest.mark.parametrize(("ramp", "average"), [(0.5, "none"), (99, "linear")])
def test_a_quantiser_beside_a_budget(ramp, average):
    sets = {"quantized": {"levels": 3}, "n_of_m": {"n": 1, "m": 2}, "layout": True, "ramp": ramp}
    keys = {"name": "adamw", "learning_rate": 0.02, "latent": [0.9, 1], "average": average}
    results = run(config(keys | {"constraint": sets}), MLP)
    assert [row["latent"] for row in results.rows] == [0.9, 1]
    for layer in results.model.values():
        kernel = np.asarray(layer["kernel"])
        assert is_on_a_grid(kernel, 3) and kernel.any() and not (kernel[::2] * kernel[1::2]).any()


def heads_loss(params, batch):
    heads = jnp.einsum("bi,hsi->bhs", params["words"][batch], params["query"])
    return jnp.mean((heads - 1) ** 2)


def heads_init(key):
    return {"words": jax.random.normal(key, (8, 4)), "query": jax.random.normal(key, (3, 3, 4))}


HEADS = Task(heads_init, heads_loss, np.arange(32) % 8, np.arange(8))


@pytest.mark.parametrize(
    "keys",
    [{"name": "adam", "constraint": {"n_of_m": {"n": 2, "m": 4}}}, {"name": "soap", "max_size": 4}],
    ids=["n_of_m", "soap"],
)
def test_a_kernel_of_three_axes_gets_the_layout_by_default(keys):
    found = run(config(keys | {"learning_rate": 0.1}), HEADS).model
    assert heads_loss(found, np.arange(8)) < heads_loss(heads_init(jax.random.key(0)), np.arange(8))
    assert ((found["query"] == 0).sum(2) == 2 * ("constraint" in keys)).all() and found[
        "words"
    ].all()


def test_a_table_that_a_mask_chooses_beside_a_layout_is_pruned_or_refused():
    adam, placed = {"name": "adam", "learning_rate": 0.1}, {"layout": True, "mask": "words"}
    found = run(config(adam | {"constraint": {"top_k": 0.5, **placed}}), HEADS).model
    assert (found["words"] == 0).mean() == 0.5
    with pytest.raises(InputError, match=r"chooses the \w+ 'words'"):
        run(config(adam | {"penalty": {"l1": 0.1, **placed}}), HEADS)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"penalty": {"l1": 0.1}}, "l1 needs metric="),
        ({"constraint": {"quantized": 4}, "latent": 0}, "needs a latent copy"),
        (
            {"constraint": {"quantized": {"bits": 4, "levels": 3}}},
            "one of bits=, levels= and format=",
        ),
        ({"constraint": {"quantized": 4, "l2_ball": 1}}, "or quantized with a budget"),
        ({"constraint": {"quantized": 4, "ramp": 0.5}}, "ramp goes with a budget"),
        ({"constraint": {"euclidean": {"projection": "os.system"}}}, "l1_sphere"),
        ({"constraint": {"spectral_ball": 1, "axis": 0}}, "spectral_ball takes no axis"),
        ({"name": "adam", "metric": "adam"}, "but not metric"),
        (
            {"name": "optax.contrib.schedule_free_adamw", "constraint": {"top_k": 0.5}},
            "its model is not its iterate",
        ),
    ],
)
def test_a_bad_entry_is_refused_before_training(keys, cause):
    with pytest.raises(InputError, match=cause):
        run(config({"name": "optax.lion", "learning_rate": 0.01, **keys}), MLP)
