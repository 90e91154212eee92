import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from adaprox.core.masks import by_name
from tests.compression.test_shrink import drawn
from tests.tracing.models import MODELS

compress = functools.partial(adaprox.compress, progress=False)
RNG = np.random.default_rng


def correlated(rows, inputs, seed=0):
    rng = RNG(seed)
    mixing = rng.normal(size=(inputs, inputs)) * rng.uniform(0.2, 1, (inputs, 1)) ** 2
    return (rng.normal(size=(rows, inputs)) @ mixing).astype("f")


def linear_loss(w, x):
    """Its gradient is the same on each row, so they all weigh alike."""
    return (x @ w).mean()


def error(w, dense, x):
    return np.sum((np.float64(x) @ (np.float64(w) - dense)) ** 2)


def best_on(support, dense, x):
    """The least error of one column that uses only these inputs."""
    y = np.float64(x) @ dense
    return np.sum((x[:, support] @ np.linalg.lstsq(x[:, support], y)[0] - y) ** 2)


@pytest.mark.parametrize("name", ["2:4", "top_k"])
def test_small_kernels_come_close_to_a_search_of_every_support(name):
    budget = adaprox.n_of_m(2, 4) if name == "2:4" else adaprox.top_k(4)
    supports = [list(c) for c in itertools.combinations(range(8), 4)]
    supports = [c for c in supports if name != "2:4" or c[1] < 4 <= c[2]]
    found, best = [], []
    for seed in range(12):
        x, w = correlated(2048, 8, seed), RNG(seed + 99).normal(size=(8, 1)).astype("f")
        ours = compress(linear_loss, w, [x], budget)
        found.append(error(ours, w, x))
        best.append(min(best_on(support, w[:, 0], x) for support in supports))
        assert found[-1] <= error(adaprox.prox(w, 1.0, constraint=budget), w, x)
    assert np.median(np.divide(found, best)) < 1.1 and sum(found) < 1.25 * sum(best)


def test_ternary_weights_come_close_to_a_search_of_every_code_and_scale():
    x, w = correlated(2048, 6), RNG(1).normal(size=(6, 24)).astype("f")
    ternary = adaprox.quantized(levels=3)
    ours = compress(linear_loss, w, [x], ternary)
    outputs, wanted = np.array(list(itertools.product([-1, 0, 1], repeat=6))[:364]) @ x.T, x @ w
    explained = (outputs @ wanted) ** 2 / (outputs**2).sum(1, keepdims=True)
    best, found = (wanted**2).sum() - explained.max(0).sum(), error(ours, w, x)
    assert found < 1.5 * best and found < error(adaprox.prox(w, 1.0, constraint=ternary), w, x)


def layer(x, own):
    return x + jax.nn.gelu(x @ own["up"] + own["bias"]) @ own["down"], None


def network(params, x):
    x = jax.lax.conv_general_dilated(
        x, params["conv"], (1,), "SAME", None, None, ("NHC", "HIO", "NHC")
    )
    if isinstance(params["layers"], list):
        x = functools.reduce(lambda x, own: layer(x, own)[0], params["layers"], x)
    else:
        x, _ = jax.lax.scan(layer, x, params["layers"])
    return jax.nn.standardize(x) @ params["head"]


def loss(params, x):
    return jnp.mean((network(params, x) - 1) ** 2)


SHAPES = {"up": (2, 8, 16), "bias": (2, 16), "down": (2, 16, 8)}
PARAMS = drawn(
    {
        "conv": np.ones((3, 4, 8), "f"),
        "layers": {name: np.ones(shape, "f") for name, shape in SHAPES.items()},
        "head": np.ones((8, 3), "f"),
    }
)
*BATCHES, HELD_OUT = np.split(correlated(1500, 4).reshape(-1, 6, 4), [64, 128, 150])
LAYOUT, MASK = adaprox.layout(loss, PARAMS, HELD_OUT), "conv|up|down"


def matrices(params):
    stacks = (np.asarray(params["layers"][name]) for name in ("up", "down"))
    return [np.asarray(params["conv"]).reshape(12, 8), *itertools.chain(*stacks)]


def is_2_of_4(found):
    return all((np.count_nonzero(w.reshape(-1, 4, w.shape[1]), 1) <= 2).all() for w in found)


def has_seven_levels(found):
    def on_grid(column):
        steps = abs(column).max() / np.arange(1, 4)[:, None]
        return not column.any() or (column % steps == 0).all(1).any()

    return all(on_grid(column) for w in found for column in w.T)


SETS = {
    "2:4": (lambda **where: adaprox.n_of_m(2, 4, **where), is_2_of_4),
    "top_k": (
        lambda **where: adaprox.top_k(0.4, **where),
        lambda found: sum(map(np.count_nonzero, found)) == int(0.4 * 608),
    ),
    "top_k in each": (
        lambda **where: adaprox.top_k(50, per_leaf=True, **where),
        lambda found: set(map(np.count_nonzero, found)) == {50},
    ),
    "3 bits": (lambda **where: adaprox.quantized(3, **where), has_seven_levels),
    "2:4 in 3 bits": (
        lambda **where: (adaprox.n_of_m(2, 4, **where), adaprox.quantized(3, **where)),
        lambda found: is_2_of_4(found) and has_seven_levels(found),
    ),
    "top_groups": (
        lambda **where: adaprox.top_groups(0.75, mask="up", layout=where.get("layout")),
        lambda found: [w.any(0).sum() for w in found] == [8, 12, 12, 8, 8],
    ),
    "top_units": (
        lambda **where: adaprox.top_units(0.5, LAYOUT),
        lambda found: (
            [w.any(0).sum() for w in found[1:3]] == [w.any(1).sum() for w in found[3:]] == [8, 8]
        ),
    ),
}


def distance(params):
    return float(jnp.mean((network(params, HELD_OUT) - network(PARAMS, HELD_OUT)) ** 2))


@pytest.mark.parametrize("name", SETS)
def test_the_set_holds_other_leaves_stay_and_the_outputs_beat_the_plain_step(name):
    build, holds = SETS[name]
    before = jax.tree.map(np.array, PARAMS)
    found, placed = (
        compress(loss, PARAMS, BATCHES, build(mask=MASK)),
        build(mask=MASK, layout=LAYOUT),
    )
    assert holds(matrices(found))
    jax.tree.map(assert_array_equal, PARAMS, before)
    assert found["head"].tobytes() == before["head"].tobytes()
    assert name == "top_units" or (found["layers"]["bias"] == before["layers"]["bias"]).all()
    assert distance(found) < distance(
        jax.jit(lambda x: adaprox.prox(x, 1.0, constraint=placed))(PARAMS)
    )
    jax.tree.map(assert_array_equal, adaprox.unpack(adaprox.pack(found, placed), like=found), found)
    if name == "top_units":
        assert adaprox.shrink(network, found, HELD_OUT)[1]["layers"]["up"].shape == (2, 8, 8)


@pytest.mark.parametrize("name", ["2:4", "top_k", "3 bits"])
def test_a_scanned_model_gives_what_the_unstacked_one_gives(name):
    def unstacked(params):
        return params | {"layers": [{k: x[i] for k, x in params["layers"].items()} for i in (0, 1)]}

    together, apart = (
        compress(loss, p, BATCHES, SETS[name][0](mask=MASK)) for p in (PARAMS, unstacked(PARAMS))
    )
    jax.tree.map(functools.partial(assert_allclose, atol=1e-4), unstacked(together), apart)


def test_later_kernels_mend_earlier_errors_and_the_table_shows_each(capsys):
    budget = adaprox.n_of_m(1, 4, mask=MASK)
    quick = compress(loss, PARAMS, BATCHES, budget, quick=True)
    assert capsys.readouterr() == ("", "")
    assert distance(adaprox.compress(loss, PARAMS, BATCHES, budget, report=True)) < distance(quick)
    table, progress = (text.splitlines() for text in capsys.readouterr())
    order = ["conv", "layers/up[0]", "layers/down[0]", "layers/up[1]", "layers/down[1]"]
    assert [line.split()[0] for line in table[1:]] == order
    assert [line.split()[-1] for line in progress if line.startswith("compress")] == order
    assert re.fullmatch(r"compress: 16%, \d+:\d\d left, conv", progress[-5])
    assert all(line.split()[2] == "75.0%" for line in table[1:])


def test_a_unit_that_its_twin_can_stand_for_goes_however_large_its_weights():
    def chain(params, x):
        return jnp.tanh(jnp.tanh(x @ params["a"]) @ params["b"]) @ params["c"]

    params = {
        "a": np.float32([[1, 1, 0], [0, 0, 1]]),
        "b": np.float32([[2, 2, 0], [2, 2, 0], [0, 0, 1]]),
        "c": np.ones((3, 1), "f"),
        "unread": np.array([1 + 1e-12]),
    }
    x = RNG(0).normal(size=(256, 2)).astype("f")
    budget = adaprox.top_units(2, adaprox.layout(chain, params, x))
    found = compress(lambda p, x: chain(p, x).sum(), params, [x], budget)
    assert found["unread"] is params["unread"]
    small_apply, small = adaprox.shrink(chain, found, x)
    assert small["b"].shape == (2, 2)
    assert_allclose(small_apply(small, x), chain(params, x), atol=0.1)


@pytest.mark.integration
@pytest.mark.quick
def test_a_shared_budget_goes_to_the_kernel_that_the_loss_depends_on():
    def two_branches(params, x):
        return jnp.sin(x @ params["small"]).sum() + 1e-4 * jnp.sin(x @ params["large"]).sum()

    w = RNG(0).normal(size=(8, 8)).astype("f")
    found = compress(
        two_branches, {"small": w, "large": 3 * w}, [correlated(64, 8)], adaprox.top_k(0.5)
    )
    assert np.count_nonzero(found["small"]) > 56


@pytest.mark.parametrize(
    "name", ["linen_scanned", "linen_lstm", "nnx_resnet", "nnx_experts", "equinox_transformer"]
)
def test_each_architecture_and_each_framework_lands_in_the_set(name):
    model = MODELS[name]()
    shape = (32, *model.x.shape[1:])
    x = RNG(0).integers(20, size=shape) if model.x.dtype.kind == "i" else RNG(0).normal(size=shape)
    x, params = x.astype(model.x.dtype), drawn(model.params)

    def outputs(params, x):
        own = nnx.clone(params) if isinstance(params, nnx.Module) else params
        return jax.tree.leaves(model.apply(own, x))[0]

    def loss(params, x):
        return jnp.sin(outputs(params, x)).mean()

    layout = adaprox.layout(loss, params, x)
    budget = adaprox.n_of_m(2, 4, layout=layout)
    found = compress(loss, params, [x], budget, quick=True)
    assert type(found) is type(params)
    weights, original = (
        nnx.state(p, nnx.Param) if isinstance(p, nnx.Module) else p for p in (found, params)
    )
    adaprox.pack(weights, budget)
    assert by_name(weights).keys() == by_name(original).keys()
    assert np.isfinite(outputs(found, x)).all()


@pytest.mark.quick
def test_few_rows_a_dead_input_and_an_idle_expert_give_sensible_weights():
    def experts(w, batch):
        x, ids = batch
        return jnp.sin(jnp.einsum("td,tdh->th", x, w[ids])).mean()

    x, w = correlated(3, 8) * (np.arange(8) != 5), RNG(0).normal(size=(2, 8, 4)).astype("f")
    found = compress(experts, w, [(x, np.zeros(3, int))], adaprox.n_of_m(2, 4))
    plain = adaprox.prox(w, 1.0, constraint=adaprox.n_of_m(2, 4, axis=1))
    assert_allclose(found, plain, rtol=1e-5)  # three rows say too little to do otherwise
    many = RNG(0).normal(size=(64, 8)).astype("f") * (np.arange(8) != 5)
    assert not compress(linear_loss, np.sign(w[0]), [many], adaprox.n_of_m(2, 4))[5].any()


def test_half_precision_weights_stay_on_their_grid():
    w, three_bits = jnp.asarray(RNG(0).normal(size=(8, 8)), jnp.bfloat16), adaprox.quantized(3)
    found = compress(linear_loss, w, [correlated(64, 8)], three_bits)
    assert found.dtype == w.dtype and has_seven_levels([np.float32(found)])


W, X, HALF = np.ones((4, 2), "f"), np.ones((3, 4), "f"), adaprox.top_k(0.5)


def in_a_branch(w, x):
    return jax.lax.cond(x.sum() > 0, lambda: (x @ w).sum(), lambda: 0.0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((linear_loss, W, [], HALF), "no batches"),
        ((linear_loss, W, {"x": X}, HALF), "a sequence of batches"),
        ((linear_loss, W, [X, X * np.nan], HALF), "not finite on batch 1"),
        ((linear_loss, W, [X, X * np.inf], HALF), "not finite on batch 1"),
        ((linear_loss, W * np.nan, [X], HALF), "not finite on batch 0"),
        ((lambda w, x: x @ w, W, [X], HALF), "must give one number"),
        ((linear_loss, W, [X], adaprox.box(0, 1)), "got box"),
        ((linear_loss, W, [X], None), "needs a constraint"),
        (
            (linear_loss, W, [X], adaprox.top_k(optax.constant_schedule(0.5))),
            "cannot be a schedule",
        ),
        ((linear_loss, W, [X], adaprox.n_of_m(2, 4, axis=1)), "no axis="),
        ((linear_loss, W, [X], (HALF, adaprox.n_of_m(2, 4))), "both apply"),
        ((linear_loss, W, [X], adaprox.quantized(4, group_size=3)), "does not divide"),
        ((in_a_branch, W, [X], HALF), "is used inside cond"),
        ((lambda w, x: linear_loss(jnp.tanh(w), x), W, [X], HALF), "is transformed"),
    ],
)
def test_bad_input_is_named_before_any_step(arguments, message, capsys):
    with pytest.raises((TypeError, ValueError), match=message):
        adaprox.compress(*arguments)
    assert not capsys.readouterr().err


def test_float16_weights_stay_finite_and_pack():
    w = jnp.asarray(np.array([[6e4, 1e-6], [5e4, -3e-6], [-6.5e4, 2e-6], [1, 5e-6]]), jnp.float16)
    twins = np.float32(RNG(0).normal(size=(32, 2))).repeat(2, axis=1)
    twins *= np.float32([1, 1.01, 1, 1.01])  # or a rounding error would decide which goes first
    for constraint in adaprox.quantized(4), adaprox.top_k(2):
        found = compress(lambda w, x: (x @ w).mean(), w, [twins], constraint, quick=True)
        assert np.isfinite(found).all() and abs(found).max() > 6e4
        assert_array_equal(adaprox.unpack(adaprox.pack(found, constraint), like=w), found)


def test_a_kernel_too_wide_for_memory_is_named():
    wide = np.ones((1, 2**21), "f")
    with pytest.raises(ValueError, match="kernel 'wide' has 2,097,152 inputs"):
        compress(lambda p, x: linear_loss(p["wide"], x), {"wide": wide.T}, [wide], HALF)
