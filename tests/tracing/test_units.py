"""The classes that a layout finds. That they are cut rightly is tested with `shrink`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adaprox
from tests.compression import generated_networks as blocks
from tests.tracing.models import MODELS

pytestmark = [pytest.mark.quick, pytest.mark.integration]

# For each class that can be cut, its layers and its units.
BLOCK, STACK = [(4,), (32,)], [(3, 4), (3, 32)]
CUTTABLE = {
    **{f"{name}_transformer": 3 * BLOCK for name in ("linen", "nnx", "equinox")},
    **{f"{name}_scanned": STACK for name in ("linen", "nnx", "equinox")},
    "linen_resnet": [(2,), (8,), (8,)],  # the first has the two groups of a convolution
    "nnx_resnet": [(8,)],
    "equinox_resnet": [(8,), (8,)],
    "linen_experts": [(4, 8), (16,)],
    "equinox_experts": [(4, 8)],
    "linen_lstm": [(8,), (16,)],
    "nnx_lstm": [(16,)],
}


def cuttable(layout):
    return sorted((*each.layers, each.count) for each in layout.units if each.can_be_cut)


@pytest.mark.parametrize("name", MODELS)
def test_each_model_has_the_classes_that_its_author_would_name(name):
    model = MODELS[name]()
    layout = adaprox.layout(model.apply, model.params, model.x)
    assert cuttable(layout) == sorted(CUTTABLE.get(name, []))


def layout_of(block, seed=0, **options):
    """Of a block between the model's inputs and its last layer."""

    def apply(params, x):
        net = blocks.Net(seed, params)
        return net.dense(block(net, x), 3)

    params, x = {}, np.zeros((2, 4, 5), "f")
    jax.eval_shape(lambda x: apply(params, x), x)
    return adaprox.layout(apply, params, x, **options)


@pytest.mark.parametrize("seed", range(12))
def test_heads_are_found_however_the_projections_are_fused(seed):
    layout = layout_of(blocks.attention, seed)
    heads = next(each for each in layout.units if "01" in each.writers)
    shares_keys = layout.leaves["01"].shape[1] == 2 * layout.leaves[heads.readers[0]].shape[0]
    assert heads.can_be_cut and heads.count == (2 if shares_keys else 4)


def test_concatenated_layers_are_classes_of_their_own():
    layout = layout_of(lambda net, x: jnp.concatenate([net.dense(x, 4), x, net.dense(x, 6)], -1))
    assert cuttable(layout) == [(4,), (6,)]
    [owners] = (each.place.owners for each in layout.units[1].slices if each.reads)
    assert owners == (-1,) * 9 + tuple(range(6))


@pytest.mark.parametrize(
    ("block", "reason"),
    [
        (lambda net, x: jax.nn.standardize(net.dense(x)), "is mixed by reduce_sum"),
        (lambda net, x: jax.nn.softmax(net.dense(x)), "is mixed by reduce_max"),
        (lambda net, x: jnp.fft.fft(net.dense(x)).real, "meets fft, which is not understood"),
        (lambda net, x: x + net.dense(x, 5), "reaches the model's inputs"),
        (lambda net, x: net.dense(x, 1), "is a single unit"),
    ],
)
def test_the_table_says_why_a_class_is_left_whole(block, reason):
    *_, first, last = repr(layout_of(block)).splitlines()
    assert first.endswith(reason) and last.endswith("reaches the model's outputs")


def test_a_class_with_an_excluded_leaf_is_left_whole():
    assert layout_of(blocks.dense, exclude="03").units[0].left_whole == "holds an excluded leaf"


def test_an_activation_that_is_returned_beside_the_outputs_is_no_state():
    def apply(params, x):
        hidden = x @ params[0]
        return hidden @ params[1], {"intermediates": {"hidden": hidden}}

    assert not cuttable(adaprox.layout(apply, [np.ones((2, 4)), np.ones((4, 2))], np.ones((3, 2))))
