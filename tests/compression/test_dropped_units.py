"""Which units `compress` drops, and what becomes of them."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from tests.compression.weights import error, normal


def compressed(apply, params, x, keep, *others, mask=None, **options):
    sets = adaprox.top_units(keep, adaprox.layout(apply, params, x), mask=mask), *others
    return adaprox.compress(
        lambda p, x: (apply(p, x) ** 2).mean(), params, [x], sets, progress=False, **options
    )


def test_every_kernel_that_reads_a_unit_has_a_say():
    def apply(params, x):
        hidden = jax.nn.relu(x @ params["expand"])
        squeezed = jax.nn.relu(hidden.mean(1, keepdims=True) @ params["squeeze"])
        return (hidden * jax.nn.sigmoid(squeezed @ params["excite"])) @ params["project"]

    shapes = {"expand": (16, 16), "squeeze": (16, 4), "excite": (4, 16), "project": (16, 8)}
    params = {name: normal(*shape, seed=i) / 4 for i, (name, shape) in enumerate(shapes.items())}
    params["project"][8:] *= 0.01
    params["squeeze"][:8] *= 0.1
    found = compressed(apply, params, x := normal(64, 16, 16), 0.5, mask="expand|excite")
    assert np.flatnonzero(found["project"].any(1)).tolist() == list(range(8))
    assert error(apply(found, x), apply(params, x)) < 0.056


def normed(p, y):
    inverse = p["scale"] * jax.lax.rsqrt(2 + p["scale"])
    return y * inverse + (p["bias"] - 3 * inverse)


ENDINGS = {
    "bias": lambda p, h: h @ p["down"] + p["bias"],
    "batch norm": lambda p, h: normed(p, h @ p["down"]),
    "transposed": lambda p, h: (p["down"].T @ h.T).T / 2 - p["bias"],
}


def with_a_steady_unit(ending):
    """Unit 0 is large, but the same for all inputs. The others have the mean 0."""

    def apply(params, x):
        return ending(params, jnp.tanh(x @ params["up"] + params["offset"]))

    params = {
        "up": normal(8, 4) / 3,
        "offset": np.float32([3, 0, 0, 0]),
        "down": normal(4, 5, seed=1),
    }
    params["up"][:, 0] = 0
    return apply, params | {"bias": normal(5), "scale": 1 + normal(5) ** 2}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_dropped_unit_s_mean_goes_into_the_next_bias(ending):
    apply, params = with_a_steady_unit(ENDINGS[ending])
    found, other = compressed(apply, params, normal(512, 8), 3), normal(64, 8, seed=1)
    assert not found["down"][0].any()
    assert error(apply(found, other), apply(params, other)) < 0.01


@pytest.mark.parametrize(
    "ending",
    [
        lambda p, h: (h @ p["down"] + p["bias"]) * p["bias"],
        lambda p, h: jnp.tanh(h @ p["down"]) + p["bias"],
        lambda p, h: h @ p["down"] + p["bias"][:1],
    ],
    ids=["used twice", "after a curve", "one for all"],
)
def test_a_vector_that_is_no_bias_of_its_own_stays(ending):
    apply, params = with_a_steady_unit(ending)
    assert_array_equal(compressed(apply, params, normal(512, 8), 3)["bias"], params["bias"])


class Block(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        hidden = nn.sigmoid(nn.Conv(16, (3,))(x))
        return x + nn.BatchNorm(use_running_average=True)(
            nn.Conv(4, (3,), use_bias=False)(hidden)
        ), None


def test_the_mean_of_a_stack_of_convolutions_holds_and_a_run_resumes(tmp_path):
    axes = {"params": 0, "batch_stats": 0}
    model = nn.scan(Block, variable_axes=axes, split_rngs={"params": True}, length=2)()
    variables = model.init(jax.random.key(0), x := normal(64, 16, 4), None)

    def apply(params, x):
        return model.apply(variables | {"params": params}, x, None)[0]

    found, again = (
        compressed(apply, variables["params"], x, 0.25, mask="Conv_0", resume=tmp_path)
        for _ in "ab"
    )
    assert_allclose(
        *(apply(each, x).mean((0, 1)) for each in (found, variables["params"])), atol=5e-3
    )
    jax.tree.map(assert_array_equal, found, again)


@pytest.mark.parametrize("is_in_leaves", [True, False])
def test_beside_a_format_the_small_model_keeps_whole_groups(is_in_leaves):
    offset = normal(64, seed=2)

    def apply(params, x):
        return jax.nn.relu(x @ params["up"] + params.get("offset", offset)) @ params["down"]

    params = {"up": normal(32, 64), "down": normal(64, 32, seed=1)}
    params |= {"offset": offset} if is_in_leaves else {}
    params["down"][::2] *= 0.01
    x = normal(512, 32)
    four_bits = adaprox.quantized(
        format="int4", group_size=16, layout=adaprox.layout(apply, params, x)
    )
    wide = compressed(apply, params, x, 0.5, four_bits, encode=True)
    small_apply, small = adaprox.shrink(apply, wide, x)
    assert small["down"].scales.shape == (2, 32)
    assert_allclose(small_apply(small, x), apply(adaprox.decode(wide), x), atol=1e-3)
    # Only units that can trade places can be chosen one by one.
    assert (error(small_apply(small, x), apply(params, x)) < 0.15) == is_in_leaves
