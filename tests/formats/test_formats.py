"""What every format must do, a user's own too: in training, in `compress` and in a file."""

import pickle

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from flax import nnx, serialization
from numpy.testing import assert_allclose, assert_array_equal

import adaprox

RNG = np.random.default_rng(0)
W, GOAL = RNG.standard_normal((2, 64, 5), "f") / 4
X = RNG.standard_normal((200, 64), "f") @ RNG.standard_normal((64, 64), "f") / 8


class PowersOfTwo(adaprox.extend.Format):
    """A sign and one of four powers of two, below the group's largest weight."""

    name, group_size = "powers", 16

    def fit(self, v, h):
        return abs(v).max(0, keepdims=True)

    def round(self, v, scales):
        halvings = sum(abs(v) < 0.75 * scales / 2**k for k in range(3))
        return (halvings + 4 * (v < 0)).astype(jnp.uint8)

    def decode(self, codes, scales):
        return scales * jnp.float32([1, 0.5, 0.25, 0.125, -1, -0.5, -0.25, -0.125])[codes]


OWN = PowersOfTwo()
SETS = {
    "q4_0": adaprox.quantized(format="Q4_0"),
    "q4_1": adaprox.quantized(format="q4_1"),
    "int4": adaprox.quantized(format="int4", group_size=16),
    "int8": adaprox.quantized(format="int8"),
    "nf4": adaprox.quantized(format="nf4", group_size=32),
    "bits": adaprox.quantized(3, symmetric=False),
    "own": adaprox.quantized(format=OWN),
}


def loss(w, x=X):
    return ((x @ (w - GOAL)) ** 2).mean()


def trained(optimizer, w=W, steps=100, loss=loss, state=None):
    def step(carry, _):
        gradients = optax.tree.cast(jax.grad(loss)(carry[0]), np.float32)
        updates, state = optimizer.update(gradients, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    w = jax.tree.map(jnp.asarray, w)
    return jax.lax.scan(step, (w, state or optimizer.init(w)), length=steps)[0]


def assert_same(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), found, wanted)


@pytest.mark.parametrize("name", [*list(SETS)[:-1], pytest.param("own", marks=pytest.mark.quick)])
def test_it_trains_compresses_and_packs(name):
    constraint = SETS[name]
    rounded = adaprox.prox(GOAL, 1.0, constraint=constraint)
    rate = optax.cosine_decay_schedule(0.05, 400)
    w, state = trained(adaprox.adam(rate, constraint=constraint), steps=400)
    after_training = adaprox.encode(w, constraint, state)
    assert_allclose(adaprox.decode(after_training), w, rtol=0, atol=1e-7)
    assert loss(w) < loss(rounded) + 0.01 * loss(W)

    def of_outputs(w, x):
        return (x @ w).mean()

    given = {"quick": True, "progress": False, "encode": True}
    in_one_shot = adaprox.compress(of_outputs, GOAL, [X], constraint, **given)
    assert loss(adaprox.decode(in_one_shot)) < loss(rounded)

    for leaf in after_training, in_one_shot:
        packed = adaprox.pack({"w": leaf, "b": W[0]})
        assert_same(adaprox.unpack(packed, like={"w": leaf, "b": W[0]})["w"], leaf)
        assert_same(adaprox.unpack(packed, formats=[OWN])["w"], leaf)
        floats = adaprox.unpack(packed, like={"w": W, "b": W[0]}, formats=[OWN])["w"]
        assert_array_equal(floats, adaprox.decode(leaf))
        assert sum(x.nbytes for k, x in packed.items() if "w:" in k) <= leaf.blocks().nbytes
    packed = adaprox.pack(rounded, constraint)
    assert adaprox.unpack(packed, W, formats=[OWN]).tobytes() == rounded.tobytes()


@pytest.mark.quick
def test_int4_is_its_codes_times_its_scales():
    leaf = adaprox.encode(x := adaprox.prox(W, 1.0, constraint=SETS["int4"]), SETS["int4"])
    assert leaf.scales.dtype == np.float16 and (leaf.codes.min(), leaf.codes.max()) == (-8, 7)
    assert_array_equal(np.float32(leaf.codes) * np.float32(leaf.scales).repeat(16, 0), x)
    blocks = leaf.blocks().reshape(5, 4, 10)
    assert_array_equal(blocks[..., :2].copy().view(np.float16)[..., 0].T, leaf.scales)
    pairs = np.stack([blocks[..., 2:] & 15, blocks[..., 2:] >> 4], -1)
    assert_array_equal(pairs.reshape(5, 64).T.astype(int) - 8, leaf.codes)
    assert_array_equal(jax.jit(adaprox.decode)(pickle.loads(pickle.dumps(leaf))), x)


def test_the_levels_of_nf4_are_quantiles_of_the_normal_distribution():
    furthest = 1 - (1 / 32 + 1 / 30) / 2
    sides = (scipy.stats.norm.ppf(np.linspace(0.5, furthest, n)) for n in (8, 9))
    quantiles = np.union1d(-next(sides), next(sides))
    found = adaprox.prox(
        np.float32(quantiles / quantiles[-1]), 1.0, constraint=adaprox.quantized(format="nf4")
    )
    assert_allclose(found, quantiles / quantiles[-1], atol=3e-7)


@pytest.mark.parametrize("name", ["int4", "q4_0"])
def test_the_search_comes_close_to_one_of_every_scale(name):
    h, size = RNG.uniform(0.1, 1, W.shape).astype("f") ** 2, 16 if name == "int4" else 32
    v, weights = W.reshape(-1, size, 5, 1), h.reshape(-1, size, 5, 1)
    scales = np.concatenate([np.geomspace(0.01, 0.2, 2000), -np.geomspace(0.01, 0.2, 2000)])
    errors = (weights * (v - scales * np.round(v / scales).clip(-8, 7)) ** 2).sum(1)
    ours = (h * (W - adaprox.prox(W, h, constraint=SETS[name])) ** 2).sum()
    assert errors.min(-1).sum() * 0.999 < ours < errors.min(-1).sum() * 1.03


class Layer(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        return x + nn.MultiHeadAttention(2, name="attention")(x), None


class Network(nn.Module):
    @nn.compact
    def __call__(self, x):
        scanned = nn.scan(Layer, variable_axes={"params": 0}, split_rngs={"params": True}, length=2)
        return scanned(name="layers")(nn.Conv(32, (3,))(x), None)[0].mean()


def test_stacks_heads_and_convolutions_are_encoded_along_their_inputs():
    x = X.reshape(25, 16, 32)
    params = jax.jit(Network().init)(jax.random.key(0), x)
    given = Network().apply, params, [x], SETS["q4_0"]
    encoded = adaprox.compress(*given, quick=True, progress=False, encode=True)
    assert_same(adaprox.decode(encoded), adaprox.compress(*given, quick=True, progress=False))
    attention, conv = encoded["params"]["layers"]["attention"], encoded["params"]["Conv_0"]
    assert conv["kernel"].blocks().shape == (32, 3 * 18)
    assert attention["query"]["kernel"].scales.shape == (2, 1, 2, 16)
    assert attention["out"]["kernel"].scales.shape == (2, 1, 1, 32)


@pytest.mark.integration
def test_an_nnx_model_trains_and_its_state_is_stored():
    model = nnx.Linear(64, 5, rngs=nnx.Rngs(0))
    constraint = adaprox.quantized(
        format="q4_0", layout=adaprox.layout(nnx.Linear.__call__, model, X)
    )
    optimizer = nnx.Optimizer(model, adaprox.adam(0.01, constraint=constraint), wrt=nnx.Param)
    step = nnx.jit(lambda m, o: o.update(m, nnx.grad(lambda m: ((m(X) - 1) ** 2).mean())(m)))
    for _ in range(3):
        step(model, optimizer)
    encoded = adaprox.encode(model, constraint, optimizer.opt_state)
    assert_array_equal(adaprox.decode(encoded)(X), model(X))

    plain = adaprox.adam(0.01, constraint=SETS["q4_1"])
    w, state = trained(plain, steps=2)
    restored = serialization.from_bytes(plain.init(W), serialization.to_bytes(state))
    assert_same(adaprox.encode(w, SETS["q4_1"], restored), adaprox.encode(w, SETS["q4_1"], state))
    zeros = optax.tree_map_params(plain, jnp.zeros_like, state)
    assert jax.tree.structure(zeros) == jax.tree.structure(state)


@pytest.mark.parametrize(
    "build",
    [
        lambda c: adaprox.adamw(0.02, penalty=adaprox.l1(0.02), constraint=c),
        lambda c: adaprox.adam(0.02, constraint=(c, adaprox.n_of_m(2, 4))),
        lambda c: adaprox.ftrl_proximal(0.3, penalty=adaprox.l1(0.02), constraint=c),
        lambda c: adaprox.proximal(optax.sgd(0.3), constraint=(c, adaprox.top_k(0.5))),
    ],
    ids=["l1", "2:4", "ftrl", "sgd"],
)
def test_it_goes_with_penalties_budgets_and_other_rules(build):
    w, state = trained(build(SETS["q4_0"]))
    assert_array_equal(adaprox.decode(adaprox.encode(w, SETS["q4_0"], state)), w)
    assert loss(w) < loss(W) / 3 and np.mean(w == 0) > 0.3


def test_a_sparse_encoded_leaf_packs_only_its_non_zeros():
    sets, given = (SETS["q4_0"], adaprox.top_k(0.1)), {"progress": False, "encode": True}
    leaf = adaprox.compress(lambda w, x: (x @ w).mean(), W, [X], sets, quick=True, **given)
    packed = adaprox.pack(leaf, sets)
    assert packed[":codes"].nbytes <= 32 / 2
    assert_same(adaprox.unpack(packed, like=leaf), leaf)
    with pytest.raises(ValueError, match="damaged"):
        adaprox.unpack(packed | {":codes": packed[":codes"] ^ 1}, like=leaf)


@pytest.mark.parametrize("rebases", [False, True])
def test_weights_that_are_replaced_get_scales_of_their_own_at_once(rebases):
    optimizer = adaprox.adam(1e-4, constraint=SETS["q4_0"])
    _, state = trained(optimizer, steps=17)
    w, _ = trained(
        optimizer, 100 * GOAL, 1, state=adaprox.rebase(state, 100 * GOAL) if rebases else state
    )
    assert np.linalg.norm(w / 100 - GOAL) < 0.11 * np.linalg.norm(GOAL)


@pytest.mark.optimized
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_leaves_give_the_scales_that_were_found(dtype):
    for constraint in SETS["int8"], SETS["q4_1"]:
        w, state = trained(adaprox.adam(0.02, constraint=constraint), W.astype(dtype), 20)
        leaf = adaprox.encode(w, constraint, state)
        assert_array_equal(adaprox.decode(leaf), w, strict=True)
        assert np.any(adaprox.decode(leaf, np.float32) != w.astype("f"))
    huge = (W / abs(W).max() * float(jnp.finfo(dtype).max)).astype(dtype)
    assert np.isfinite(adaprox.prox(huge, 1.0, constraint=SETS["q4_0"]).astype("f")).all()


@pytest.mark.quick
def test_bad_input_is_refused_with_its_cause():
    w, state = trained(adaprox.adam(0.02, constraint=SETS["q4_0"]), steps=2)
    halves = adaprox.n_of_m(2, 4)
    refusals = {
        "256, .* 64 inputs .* fits, of q8_0, .*, iq4_nl, mxfp4, int4": lambda: adaprox.prox(
            W, 1.0, constraint=adaprox.quantized(format="q4_k")
        ),
        "no format 'q4'; the formats are q8_0": lambda: adaprox.quantized(format="q4"),
        "blocks of 32, not of 64": lambda: adaprox.quantized(format="q4_0", group_size=64),
        "its own levels": lambda: adaprox.quantized(4, format="q4_0"),
        "give format='q4_0'": lambda: adaprox.quantized("q4_0"),
        "q4_1 has no such level": lambda: adaprox.adam(0.1, constraint=(SETS["q4_1"], halves)),
        "not in the set q4_0": lambda: adaprox.encode(W, SETS["q4_0"]),
        "not in the set asymmetric8": lambda: adaprox.encode(W, SETS["bits"]),
        "not in the set powers": lambda: adaprox.encode(W, SETS["own"]),
        "state of its last step": lambda: adaprox.encode(w * 1.001, SETS["q4_0"], state),
        "not in the set q4_1": lambda: adaprox.encode(w, SETS["q4_1"], state),
        "encode needs a set": lambda: adaprox.encode(w, halves),
        "outside jit": lambda: jax.jit(lambda w: adaprox.encode(w, SETS["q4_0"]))(w),
        "packed as floats": lambda: adaprox.unpack(
            adaprox.pack(w), adaprox.encode(w, SETS["q4_0"])
        ),
    }
    for cause, call in refusals.items():
        with pytest.raises((ValueError, TypeError), match=cause):
            call()
