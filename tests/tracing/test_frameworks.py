"""Every kernel of each model is found, and 2:4 then lies along its true inputs."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import adaprox
from adaprox.core.masks import by_name
from tests.tracing.models import IDS, KEY, MODELS, EqxTransformer, NnxTransformer, call

pytestmark = [pytest.mark.quick, pytest.mark.integration]


def expected_axes(model, name):
    return next((axes for end, axes in model.kernels.items() if re.search(f"{end}$", name)), None)


def random_weights(params):
    rng, kinds = np.random.default_rng(0), (jax.Array, np.ndarray, jax.ShapeDtypeStruct)
    tree = nnx.state(params, nnx.Param) if isinstance(params, nnx.Module) else params
    return jax.tree.map(
        lambda x: rng.standard_normal(x.shape, np.float32) if isinstance(x, kinds) else None, tree
    )


def zeros_in_runs(x, axis):
    return set((np.moveaxis(np.asarray(x), axis, -1).reshape(-1, 4) == 0).sum(1))


@pytest.mark.parametrize("name", MODELS)
def test_each_leaf_has_its_role_and_its_axes(name):
    model = MODELS[name]()
    layout = adaprox.layout(model.apply, model.params, model.x)
    assert set(layout.leaves) == set(by_name(random_weights(model.params)))
    for path, leaf in layout.leaves.items():
        if axes := expected_axes(model, path):
            assert (leaf.role, leaf.inputs, leaf.run_axis, leaf.stack) == ("kernel", *axes), path
            assert sorted(leaf.inputs + leaf.outputs + leaf.stack) == list(range(len(leaf.shape)))
        else:
            assert leaf.role == ("table" if re.search(model.tables, path) else "vector"), path
    for role in "kernel", "table", "vector":
        chosen = {path for path, flag in by_name(getattr(layout, f"{role}s")).items() if flag}
        assert chosen == {path for path, leaf in layout.leaves.items() if leaf.role == role}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_two_of_four_lies_along_the_inputs_and_touches_nothing_else(name):
    model = MODELS[name]()
    layout, weights = (
        adaprox.layout(model.apply, model.params, model.x),
        random_weights(model.params),
    )
    pruned = jax.jit(
        lambda x: adaprox.prox(x, 1.0, constraint=adaprox.n_of_m(2, 4, layout=layout))
    )(weights)
    verdicts, before = adaprox.sparsity(pruned, layout=layout).two_of_four, by_name(weights)
    for path, x in by_name(pruned).items():
        axes = expected_axes(model, path)
        if axes and x.shape[axes[1]] % 4 == 0:
            assert zeros_in_runs(x, axes[1]) == {2} and verdicts[path] is True, path
        else:
            assert np.array_equal(x, before[path]) and verdicts.get(path) is None, path
    assert not any(adaprox.sparsity(weights, layout=layout).two_of_four.values())


@pytest.mark.parametrize("name", ["linen_resnet", "nnx_resnet", "equinox_resnet", "linen_lstm"])
def test_batch_statistics_and_carries_make_no_kernel_a_head(name):
    model = MODELS[name]()
    leaves = adaprox.layout(model.apply, model.params, model.x).leaves
    [head] = (path for path, leaf in leaves.items() if leaf.is_head)
    assert re.match("head|Dense_0", head)


def test_an_nnx_optimizer_takes_the_layout_and_its_masks():
    model = NnxTransformer(True, nnx.Rngs(0))
    layout = adaprox.layout(call, model, IDS)
    budget = adaprox.n_of_m(2, 4, layout=layout, mask="attention")
    adamw = adaprox.adamw(0.01, mask=layout.kernels, constraint=budget)
    optimizer = nnx.Optimizer(model, adamw, wrt=nnx.Param)
    nnx.jit(lambda optimizer, model: optimizer.update(model, nnx.state(model, nnx.Param)))(
        optimizer, model
    )
    assert zeros_in_runs(model.blocks.attention.out.kernel[...], 2) == {2}
    assert zeros_in_runs(model.blocks.up.kernel[...], 1) == {0}


def test_equinox_and_optax_s_own_wrappers_take_them():
    model = EqxTransformer(scanned=True)
    layout = adaprox.layout(call, model, IDS[0])
    params = eqx.filter(model, eqx.is_array)
    ours = adaprox.adamw(0.01, mask=layout.kernels, constraint=adaprox.n_of_m(2, 4, layout=layout))
    optimizer = optax.masked(ours, lambda _: layout.kernels)
    updates, _ = jax.jit(optimizer.update)(params, optimizer.init(params), params)
    moved = eqx.apply_updates(model, updates)
    assert zeros_in_runs(moved.blocks.mlp.layers[0].weight, 2) == {2}
    assert jnp.isfinite(moved(jax.random.randint(KEY, (8,), 0, 5))).all()
