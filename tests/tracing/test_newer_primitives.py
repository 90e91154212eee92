"""Every pass reads the primitives that JAX's flags, such as `jax_remat3`, are bringing in."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.ad_checkpoint import checkpoint_name
from numpy.testing import assert_allclose

import adaprox

pytestmark = pytest.mark.integration

FLAGS = ["jax_remat3", "jax_custom_jvp3"]
if jax.__version_info__ >= (0, 12):  # earlier ones cannot linearize under this flag
    FLAGS.append("jax_custom_vjp3")
RNG, IDS = np.random.default_rng(0), np.array([0, 2, 2, 5, 1, 7])
SHAPES = {"embedding": (9, 4), "up": (4, 8), "down": (8, 2)}
PARAMS = {name: RNG.normal(size=shape).astype("f") for name, shape in SHAPES.items()}


@pytest.fixture
def turn():
    """Sets those of the flags that this JAX has, for one test."""
    before = dict(jax.config.values)

    def set_flags(value, flags=FLAGS):
        for flag in before.keys() & flags:
            jax.config.update(flag, value)
        jax.clear_caches()

    yield set_flags
    for flag in before.keys() & {*FLAGS, "jax_scan3"}:
        jax.config.update(flag, before[flag])
    jax.clear_caches()


def loss(params, ids):
    """The flags are read where a function is decorated."""
    product = jax.custom_vjp(lambda x, w: x @ w)
    product.defvjp(lambda x, w: (x @ w, (x, w)), lambda s, g: (2 * g @ s[1].T, jnp.outer(s[0], g)))
    bent = jax.custom_jvp(lambda x: jnp.tanh(x))
    bent.defjvp(lambda x, t: (jnp.tanh(*x), 3 * t[0]))

    def hidden(params):
        rows = checkpoint_name(params["embedding"], "table")[ids]
        return bent(checkpoint_name(rows @ params["up"], "hidden"))

    saved = jax.checkpoint_policies.save_only_these_names("hidden")
    outputs = jax.vmap(product, (0, None))(
        jax.checkpoint(hidden, policy=saved)(params), params["down"]
    )
    return jnp.sin(outputs).sum()


def results():
    layout = adaprox.layout(loss, PARAMS, IDS)
    pruned = PARAMS | {"down": PARAMS["down"] * (np.arange(8) % 3 > 0)[:, None]}
    small_apply, small = adaprox.shrink(loss, pruned, IDS)
    half = adaprox.n_of_m(2, 4, layout=layout)
    training = adaprox.flax.lazy_training(
        loss, tables=adaprox.lazy.adagrad(0.1), dense=optax.sgd(0.1)
    )
    state, _ = jax.jit(training.step)(training.init(PARAMS, IDS), IDS)
    return repr(layout), [
        jax.value_and_grad(small_apply)(small, IDS),
        adaprox.compress(loss, PARAMS, [IDS], half, quick=True, progress=False),
        training.params(state),
    ]


@pytest.mark.skipif("jax_remat3" not in jax.config.values, reason="this JAX is older than the flag")
def test_the_flags_change_no_layout_no_small_model_no_compression_and_no_lazy_step(turn):
    turn(False)
    layout, arrays = results()
    turn(True)
    assert "RematTraced" in str(jax.make_jaxpr(loss)(PARAMS, IDS))
    new_layout, new_arrays = results()
    assert new_layout == layout and "8      up       down" in layout
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-5), new_arrays, arrays)


def test_a_stack_in_a_scan_that_is_not_understood_is_refused_by_name(turn):
    def apply(stack, x):
        return jax.lax.scan(lambda x, w: (x @ w, None), x, stack["w"])[0]

    turn(True, ["jax_scan3"])
    layout = adaprox.layout(apply, {"w": np.ones((3, 4, 4), "f")}, np.ones(4, "f"))
    with pytest.raises(ValueError, match=r"the leaf 'w' .* read by Scan3"):
        _ = layout.kernels
