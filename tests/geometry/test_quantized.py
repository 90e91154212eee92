"""Few-bit weights, against a search of every scale."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import adaprox
from tests.membership import is_on_a_grid, is_two_of_four

pytestmark = pytest.mark.optimized

RNG = np.random.default_rng(0)


def problem(members, groups, seed=0):
    """Weights with heavy tails, and a metric that spans two orders of magnitude."""
    rng = np.random.default_rng(seed)
    v, h = rng.standard_t(5, (members, groups)), np.exp(rng.normal(size=(members, groups)))
    return np.float32(v / 20), np.float32(h)


def step(v, h, *constraints, **penalty):
    return jax.device_get(
        jax.jit(lambda v, h: adaprox.prox(v, h, constraint=constraints, **penalty))(v, h)
    )


def with_8_bits(scale):
    fraction, exponent = np.frexp(scale)
    return np.ldexp(np.round(fraction * 256), exponent - 8)


def rounded(v, spacing, offset, levels):
    return spacing * (np.clip(np.round(v / spacing + offset), 0, levels - 1) - offset)


def covering_grid(v, levels, symmetric):
    low, high = (-abs(v).max(0), abs(v).max(0)) if symmetric else (v.min(0), v.max(0))
    spacing = (high - low) / (levels - 1)
    return spacing, (levels - 1) / 2 if symmetric else np.round(-low / spacing)


def least_errors(v, h, levels, symmetric):
    """Over all the scales of 8 bits within a wide range, and all the offsets near the middle."""
    cover, middle = covering_grid(v, levels, symmetric)
    shares = np.exp(np.arange(np.log(0.05 if levels < 32 else 0.6), np.log(1.6), 1 / 257))
    spacings = with_8_bits(shares[:, None, None] * cover)
    offsets = [middle] if symmetric else [np.clip(middle + k, 0, levels - 1) for k in range(-4, 5)]
    errors = [(h * (v - rounded(v, spacings, each, levels)) ** 2).sum(1) for each in offsets]
    return np.min(errors, axis=(0, 1))


@pytest.mark.parametrize(
    ("levels", "symmetric", "members"),
    [
        *((levels, True, 128) for levels in (15, 2, 3, 4, 7, 255)),
        *((levels, False, 128) for levels in (4, 8, 16, 256)),
        *((15, True, 32), (63, True, 32), (16, False, 32), (3, True, 768), (15, True, 768)),
    ],
)
def test_the_error_is_within_2_percent_of_a_brute_force_search(levels, symmetric, members):
    v, h = problem(members, 3072 // members)
    x = step(v, h, adaprox.quantized(levels=levels, symmetric=symmetric))
    assert is_on_a_grid(x, levels, symmetric)
    v, h = np.float64(v), np.float64(h)
    errors = (h * (v - x) ** 2).sum(0)
    assert errors.sum() <= 1.02 * least_errors(v, h, levels, symmetric).sum()
    cover, offset = covering_grid(v, levels, symmetric)
    plain = (h * (v - rounded(v, with_8_bits(cover), offset, levels)) ** 2).sum(0)
    assert (errors <= plain * (1 + 1e-5)).all()


def test_the_metric_chooses_the_scale():
    v = np.float32([1, -3, 0.5, 3])
    assert_array_equal(
        step(v, np.float32([1, 0, 0, 0]), adaprox.quantized(levels=2)), [1, -1, 1, 1]
    )
    assert_array_equal(step(v, np.float32([0, 1, 0, 1]), adaprox.quantized(2)), [0, -3, 0, 3])


@pytest.mark.parametrize("symmetric", [True, False])
def test_odd_groups(symmetric):
    v, h = problem(8, 7)
    v[:, 0], h[:, 1], v[:, 2], h[:, 3], v[0, 5] = 0, 0, 1e-25 * v[:, 2], 1e18, np.nan
    v[:, 4], v[0, 6] = abs(v[:, 4]) * 1e20, np.inf
    quantized = adaprox.quantized(4, symmetric=symmetric)
    x = step(v, h, quantized)
    assert is_on_a_grid(x[:, :5], 16 - symmetric, symmetric) and not x[:, 0].any()
    assert (abs(x - v)[:, 1:5].max(0) < abs(v[:, 1:5]).max(0) / 5).all()
    assert_array_equal(x[:, 1], step(v, np.ones_like(h), quantized)[:, 1])
    assert np.isnan(x[0, 5:]).all()


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize("bits", [4, 8])
def test_half_precision_holds_the_levels_exactly(dtype, bits):
    v, h = problem(64, 16)
    x = step(v.astype(dtype), h, adaprox.quantized(bits))
    assert x.dtype == dtype and is_on_a_grid(x.astype(float), 2**bits - 1)
    assert np.linalg.norm(x.astype(float) - v) < 3 * 2.0**-bits * np.linalg.norm(v)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize(("levels", "symmetric"), [(15, True), (2, True), (16, False)])
def test_half_precision_holds_the_levels_to_both_ends_of_its_range(dtype, levels, symmetric):
    form, unit = jnp.finfo(dtype), np.float64(problem(16, 40)[0])
    sizes = np.geomspace(float(form.tiny) / 2**10, float(form.max), 40)
    v = (unit / abs(unit).max(0) * sizes).astype(dtype)
    grid = adaprox.quantized(levels=levels, symmetric=symmetric)
    x = step(v, 1.0, grid)
    assert adaprox.unpack(adaprox.pack(x, grid), like=x).tobytes() == x.tobytes()
    errors, lengths = (
        np.linalg.norm(each, axis=0) for each in (np.float64(x) - np.float64(v), np.float64(v))
    )
    is_near = errors < (0.9 if levels == 2 else 0.2) * lengths
    assert is_near[sizes > 64 * float(form.tiny)].all()


def test_each_leaf_keeps_to_its_own_dtype_s_range():
    v = problem(16, 4)[0] * np.float32([1e-9, 1e-4, 1, 1e7])
    tree = {"float32": v, "bfloat16": v.astype(jnp.bfloat16)}
    tree["float16"] = np.float16(v.clip(-65504, 65504))
    found, grid = step(tree, 1.0, adaprox.quantized(4)), adaprox.quantized(4)
    assert adaprox.pack(found, grid)
    for name in "bfloat16", "float32":
        assert (abs(np.float32(found[name]) - v).max(0) < abs(v).max(0) / 5).all()


@pytest.mark.parametrize("wrap", [adaprox.with_master_weights, lambda optimizer: optimizer])
def test_a_half_precision_leaf_elsewhere_costs_the_scales_no_bits(wrap):
    v, h = problem(64, 16)
    optimizer = wrap(adaprox.adam(0.0, constraint=adaprox.quantized(8, mask="w")))

    def stepped(dtype):
        params, gradients = ({"w": x, "other": jnp.ones(2, dtype)} for x in (v, h))
        return jax.jit(optimizer.update)(gradients, optimizer.init(params), params)[0]["w"]

    assert_array_equal(stepped(jnp.bfloat16), stepped(jnp.float32))


def test_groups_follow_each_kernels_own_inputs():
    def apply(w, image):
        x = jax.lax.conv(image, w["conv"], (1, 1), "SAME").sum(2)
        x = jnp.einsum("bhs,hso->bo", x, w["out"]) + w["bias"]
        return jax.lax.scan(lambda x, w: (x @ w.T, None), x, w["stack"])[0]

    shapes = {"conv": (2, 8, 3, 3), "out": (2, 4, 16), "stack": (3, 16, 16), "bias": (16,)}
    v = {name: np.float32(RNG.normal(size=shape)) for name, shape in shapes.items()}
    layout = adaprox.layout(apply, v, np.ones((1, 8, 4, 4), np.float32))
    x = step(v, 1.0, adaprox.quantized(3, group_size=8, layout=layout))
    as_groups = {
        "conv": lambda w: w.transpose(0, 2, 3, 1).reshape(-1, 8).T,
        "out": lambda w: w.reshape(8, 16),
        "stack": lambda w: w.reshape(-1, 8).T,
    }
    for name, columns in as_groups.items():
        assert_array_equal(columns(x[name]), step(columns(v[name]), 1.0, adaprox.quantized(3)))
    assert_array_equal(x["bias"], v["bias"])


def test_with_2_of_4_it_keeps_what_saves_the_most_as_rounded():
    v, h = problem(16, 40)
    ternary, two_of_four = adaprox.quantized(levels=3), adaprox.n_of_m(2, 4)
    x = step(v, h, ternary, two_of_four)
    assert is_on_a_grid(x, 3) and is_two_of_four(x)
    runs = [q for q in itertools.product([-1, 0, 1], repeat=4) if np.count_nonzero(q) <= 2]
    options = np.array(runs)[:, None, :, None] * abs(x).max(0)
    best = (h.reshape(4, 4, -1) * (v.reshape(4, 4, -1) - options) ** 2).sum(2).min(0).sum()
    assert (h * (v - x) ** 2).sum() == pytest.approx(best, rel=1e-5)
    in_turn = step(step(v, h, two_of_four), h, ternary)
    assert best < (h * (v - in_turn) ** 2).sum()


def test_a_budget_over_more_leaves_than_are_quantised():
    v = dict(zip("ab", (problem(16, 4, seed)[0] for seed in (0, 1)), strict=True))
    x = step(v, 1.0, adaprox.top_k(40), adaprox.quantized(4, mask="a"))
    assert np.count_nonzero(x["a"]) + np.count_nonzero(x["b"]) == 40 and is_on_a_grid(x["a"], 15)
    assert_array_equal(x["b"][x["b"] != 0], v["b"][x["b"] != 0])


def test_with_an_elastic_net_each_weight_takes_its_best_level():
    v, h = problem(32, 8)
    x = step(v, h, adaprox.quantized(levels=3), penalty=adaprox.elastic_net(0.01, 0.5))
    options = np.array([-1, 0, 1])[:, None, None] * abs(x).max(0)
    costs = h * (v - options) ** 2 / 2 + 0.01 * abs(options) + 0.25 * options**2
    assert_array_equal(np.sign(x), costs.argmin(0) - 1)


@pytest.mark.parametrize(
    ("build", "remedy"),
    [
        (lambda: adaprox.quantized(4, levels=3), "one of bits=, levels= and format="),
        (lambda: adaprox.quantized(), "one of bits=, levels= and format="),
        (lambda: adaprox.quantized(1), "for binary weights give levels=2"),
        (lambda: adaprox.quantized(1.58), "for ternary ones levels=3"),
        (lambda: adaprox.quantized(levels=1), "from 2 to 256"),
        (lambda: adaprox.quantized(4, group_size=0), "group_size of quantized"),
        (lambda: adaprox.quantized(4, group_size=8), "12 inputs of the leaf 'w' .* such as 4"),
        (lambda: (adaprox.quantized(4), adaprox.box(0, 1)), "quantized with box has no exact"),
        (lambda: (adaprox.quantized(4), adaprox.top_k(2, center=1.0)), "about these centers"),
    ],
)
def test_an_error_says_what_to_pass(build, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        adaprox.prox({"w": jnp.ones((12, 2))}, 1.0, constraint=build())


@pytest.mark.parametrize("constraint", [adaprox.quantized(4), adaprox.spectral_ball(1)])
def test_a_leaf_of_three_axes_with_no_layout_is_refused(constraint):
    with pytest.raises(ValueError, match=r"heads or layers.*give layout="):
        jax.eval_shape(lambda x: adaprox.prox(x, 1.0, constraint=constraint), jnp.ones((2, 2, 2)))
