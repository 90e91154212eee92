"""No class is cut wrongly: the whole network, which knows nothing of classes, is the judge."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adaprox
from tests.compression.generated_networks import ACROSS, APART, generated

pytestmark = pytest.mark.usefixtures("x64")


def with_dead_units(params, layout, rng, is_first_dead):
    """Only the weights that read them are zeroed, so dead units still give values."""
    params = dict(params)
    for units in layout.units:
        if units.can_be_cut:
            draws = rng.random((*units.layers, units.count))
            draws[..., 0] += is_first_dead
            order = draws.argsort().argsort()
            kept = order < rng.integers(1, units.count, (*units.layers, 1))
            for each in units.slices:
                x = params[each.leaf]
                params[each.leaf] = x * each.place.spread(kept, x.ndim) if each.reads else x
    return params


def outputs_and_gradients(apply, params, x):
    def loss(params, x):
        outputs = apply(params, x)
        return jnp.sin(outputs).sum(), outputs

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))(params, x)


def assert_shrinks_exactly(apply, params, seed, is_first_dead):
    rng = np.random.default_rng(seed)
    traced, other = rng.normal(size=(2, 4, 5)), rng.normal(size=(seed % 2 * 2 + 1, 4, 5))
    layout = adaprox.layout(apply, params, traced)
    params = with_dead_units(params, layout, rng, is_first_dead)
    if not any(units.can_be_cut for units in layout.units):
        with pytest.warns(UserWarning, match="no units of this model can be cut"):
            adaprox.shrink(apply, params, traced)
        return layout
    small_apply, small = adaprox.shrink(apply, params, traced)
    assert optax.tree.size(small) < optax.tree.size(params)

    (of_params, of_inputs), outputs = outputs_and_gradients(apply, params, other)
    _, of_kept = adaprox.shrink(
        apply, of_params, jax.eval_shape(lambda: traced), kept=small_apply.kept
    )
    found = outputs_and_gradients(small_apply, small, other)
    for a, b in zip(*map(jax.tree.leaves, (found, ((of_kept, of_inputs), outputs))), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9, equal_nan=False)
    return layout


@pytest.mark.parametrize("seed", range(30))
def test_outputs_and_gradients_are_those_of_the_whole_network(seed):
    assert_shrinks_exactly(*generated(seed), seed, is_first_dead=seed % 3 == 0)


@pytest.mark.parametrize("name", APART | ACROSS)
def test_the_first_unit_is_cut_through_gathers_scatters_sorts_loops_and_padding(name):
    def block(net, x):
        return (APART | ACROSS)[name](net.dense(x, 6))

    layout = assert_shrinks_exactly(*generated(1, [block], depth=1), seed=1, is_first_dead=True)
    counts = [each.count for each in layout.units if each.can_be_cut and "03" in each.writers]
    assert (counts == [6]) == (name in APART)
