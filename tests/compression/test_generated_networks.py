"""No class is cut wrongly: the whole network, which knows nothing of classes, is the judge."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adaprox
from tests.compression.generated_networks import generated

pytestmark = pytest.mark.usefixtures("x64")


def with_dead_units(params, layout, rng):
    """Only the weights that read them are zeroed, so dead units still give values."""
    params = dict(params)
    for units in layout.units:
        if units.can_be_cut:
            order = rng.random((*units.layers, units.count)).argsort()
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


@pytest.mark.parametrize("seed", range(30))
def test_outputs_and_gradients_are_those_of_the_whole_network(seed):
    (apply, params), rng = generated(seed), np.random.default_rng(seed)
    traced, other = rng.normal(size=(2, 4, 5)), rng.normal(size=(seed % 2 * 2 + 1, 4, 5))
    layout = adaprox.layout(apply, params, traced)
    params = with_dead_units(params, layout, rng)
    if not any(units.can_be_cut for units in layout.units):
        with pytest.warns(UserWarning, match="no units of this model can be cut"):
            adaprox.shrink(apply, params, traced)
        return
    small_apply, small = adaprox.shrink(apply, params, traced)
    assert optax.tree.size(small) < optax.tree.size(params)

    (of_params, of_inputs), outputs = outputs_and_gradients(apply, params, other)
    _, of_kept = adaprox.shrink(apply, of_params, traced, kept=small_apply.kept)
    found = outputs_and_gradients(small_apply, small, other)
    for a, b in zip(*map(jax.tree.leaves, (found, ((of_kept, of_inputs), outputs))), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9, equal_nan=False)
