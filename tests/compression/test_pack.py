import io
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from safetensors.numpy import load, save

import adaprox
from adaprox.compression import bit_fields

SHAPES = {"conv": (3, 16, 32), "ups": (2, 32, 128), "downs": (2, 128, 32), "bias": (32,)}


def apply(params, x):
    axes = "NHC", "HIO", "NHC"
    x = jax.lax.conv_general_dilated(x, params["conv"], (1,), "SAME", dimension_numbers=axes)

    def layer(x, own):
        return x + jnp.tanh(x @ own[0]) @ own[1], None

    return jax.lax.scan(layer, x + params["bias"], (params["ups"], params["downs"]))[0]


def weights(dtype=np.float32):
    rng = np.random.default_rng(0)
    return {name: jnp.asarray(rng.normal(size=shape), dtype) for name, shape in SHAPES.items()}


LAYOUT = adaprox.layout(apply, weights(), np.zeros((1, 4, 16), "f"))
TWO_OF_FOUR, FOUR_BITS = adaprox.n_of_m(2, 4, layout=LAYOUT), adaprox.quantized(4, layout=LAYOUT)
# Each set, and the bits that a weight of `downs` may take: its value, its place and its scale.
SETS = {
    "2:4": (TWO_OF_FOUR, 16 + 1),
    "a tenth": (adaprox.top_k(0.1, layout=LAYOUT, per_leaf=True, ramp=9), 3.2 + 0.53),
    "a schedule": (adaprox.top_k(lambda _: 0.01, mask="downs"), 0.32 + 0.09),
    "nothing": (adaprox.top_k(0, mask="downs"), 0.001),
    "units": (adaprox.top_units(0.25, LAYOUT), 8 + 1 / 32),
    "groups": (adaprox.top_groups(0.5, axis=1, mask="downs"), 16 + 1 / 128),
    "4 bits": (FOUR_BITS, 4 + 16 / 128),
    "8 bits": (adaprox.quantized(8, layout=LAYOUT), 8 + 16 / 128),
    "zero points": (
        adaprox.quantized(3, group_size=16, symmetric=False, layout=LAYOUT),
        3 + 19 / 16,
    ),
    "ternary": (adaprox.quantized(levels=3, layout=LAYOUT), 1.601 + 16 / 128),
    "binary": (adaprox.quantized(levels=2, layout=LAYOUT), 1 + 16 / 128),
    "2:4 in 4 bits": ((TWO_OF_FOUR, FOUR_BITS), 2 + 1 + 16 / 128),
    "2:4 with no level at 0": (
        (TWO_OF_FOUR, adaprox.quantized(levels=4, layout=LAYOUT)),
        1 + 1 + 16 / 128,
    ),
}


def inside(constraint, dtype=np.float32):
    fixed = constraint if isinstance(constraint, tuple) else constraint.at_step(jnp.int32(9))
    return jax.jit(lambda x: adaprox.prox(x, 1.0, constraint=fixed))(weights(dtype))


def through_npz(packed):
    np.savez(file := io.BytesIO(), **packed)
    return np.load(io.BytesIO(file.getvalue()), allow_pickle=False)


def assert_comes_back(params, constraint=None):
    packed, like = adaprox.pack(params, constraint), jax.eval_shape(lambda: params)
    for stored in through_npz(packed), load(save(packed)):
        found = adaprox.unpack(stored, like=like)
        assert jax.tree.structure(found) == jax.tree.structure(params)
        for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(params), strict=True):
            assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())
    return packed


@pytest.mark.parametrize("name", SETS)
def test_weights_come_back_bit_for_bit_from_as_few_bytes_as_the_set_allows(name):
    constraint, bits = SETS[name]
    packed = assert_comes_back(inside(constraint), constraint)
    taken = sum(x.nbytes for key, x in packed.items() if key.startswith("downs:"))
    assert 8 * taken <= bits * math.prod(SHAPES["downs"])


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float64])
def test_other_precisions(dtype):
    with jax.enable_x64(dtype == jnp.float64):
        assert_comes_back(inside((TWO_OF_FOUR, FOUR_BITS), dtype), (TWO_OF_FOUR, FOUR_BITS))
        assert_comes_back(inside(TWO_OF_FOUR, dtype), TWO_OF_FOUR)


@pytest.mark.optimized
def test_trained_weights_are_in_the_set():
    optimizer, params = adaprox.adam(0.1, constraint=(TWO_OF_FOUR, FOUR_BITS)), weights()

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.tree.map(jnp.cos, params), state, params)
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), length=5)
    assert_comes_back(params, (TWO_OF_FOUR, FOUR_BITS))


@pytest.mark.optimized
@pytest.mark.quick
def test_signed_zeros_and_odd_groups_and_odd_values():
    sparse = jnp.array([-0.0, 0.0, np.nan, -np.inf, 0.0, -0.0, -0.0, 1e-42])
    assert_comes_back(sparse, adaprox.n_of_m(2, 4))
    assert_comes_back(jnp.array([complex(-0.0, 0), 1j, 0, 2]), adaprox.top_k(2))
    columns = jnp.array([[-0.0, 0.0, 7 * 251.0, 1.0], [3.0, 0.0, -7 * 251.0, -0.0]])
    assert_comes_back(columns, adaprox.quantized(4))


@pytest.mark.quick
def test_any_other_leaf_is_kept_as_it_is():
    others = [np.int8(3), np.ones((0, 2), "f"), np.array([True]), np.ones(2, jnp.float8_e4m3fn)]
    assert_comes_back(list(map(jnp.asarray, others)))
    tree = {"key": jax.random.key(3), "act": jax.nn.relu, "wide": np.array([1 + 1e-12])}
    found = adaprox.unpack(load(save(adaprox.pack(tree))), like=tree)
    assert found["key"] == tree["key"] and found["act"] is jax.nn.relu
    assert found["wide"].tobytes() == tree["wide"].tobytes()


@pytest.mark.parametrize("name", ["2:4", "a tenth", "units", "4 bits", "zero points", "binary"])
def test_weights_outside_the_set_are_refused_by_name(name):
    constraint, _ = SETS[name]
    params = inside(constraint)
    moved = jnp.where(params["downs"] == 0, 1e-3, params["downs"].at[1, 5, 5].mul(1 + 1e-6))
    with pytest.raises(ValueError, match=r"the leaf 'downs' of shape .* is not in the set"):
        adaprox.pack(params | {"downs": moved}, constraint)


@pytest.mark.parametrize("other", [adaprox.box(-1, 1), adaprox.top_k(1, center=0.5)])
def test_a_set_that_saves_no_bytes_is_refused(other):
    with pytest.raises(TypeError, match="saves no bytes"):
        adaprox.pack(weights(), other)


@pytest.mark.parametrize("name", ["a tenth", "units", "zero points", "2:4 in 4 bits"])
def test_any_damage_is_refused_by_the_name_of_its_leaf(name):
    params = inside(SETS[name][0])
    packed = adaprox.pack(params, SETS[name][0])
    for key in packed.keys() - {"adaprox.packed"}:
        flipped = packed[key].copy()
        flipped.view(np.uint8)[0] ^= 1
        lacking = {other: x for other, x in packed.items() if other != key}
        for damaged in packed | {key: flipped}, packed | {key: packed[key][:-1]}, lacking:
            with pytest.raises(ValueError, match=f"leaf '{key.partition(':')[0]}' is damaged"):
                adaprox.unpack(damaged, like=params)


@pytest.mark.quick
def test_a_newer_file_or_another_tree_is_refused():
    params = weights()
    packed = adaprox.pack(params)
    header = json.dumps(json.loads(packed["adaprox.packed"].tobytes()) | {"format": 3})
    newer = packed | {"adaprox.packed": np.frombuffer(header.encode(), np.uint8)}
    for stored, like, message in [
        (newer, params, "cannot unpack 'bias'.* format 3"),
        (params, params, "header .* is missing or damaged"),
        (packed, params | {"more": np.ones(1)}, "lack the leaf 'more'"),
        (packed, {"bias": params["bias"]}, "`like` lacks: 'conv'"),
        (packed, weights(jnp.bfloat16), "leaf 'bias' has the shape and dtype"),
    ]:
        with pytest.raises(ValueError, match=message):
            adaprox.unpack(stored, like=like)


@pytest.mark.quick
def test_with_no_tree_the_weights_come_by_their_paths():
    params = {"layer": {"w": jnp.bfloat16([0, 2, 0, 0])}, "steps": [np.int32(3)]}
    packed = adaprox.pack(params, adaprox.top_k(1, mask="w$"))
    found = adaprox.unpack(packed)
    assert {k: (x.tolist(), x.dtype) for k, x in found.items()} == {
        "layer/w": ([0, 2, 0, 0], jnp.bfloat16),
        "steps/0": (3, np.int32),
    }
    header = json.loads(packed["adaprox.packed"].tobytes())
    for damage, cause in ({"shape": [2**50]}, "memory"), ({"dtype": "soup"}, "damaged"):
        leaves = {"layer/w": header["leaves"]["layer/w"] | damage}
        text = json.dumps(header | {"leaves": leaves}).encode()
        with pytest.raises(ValueError, match=cause):
            adaprox.unpack(packed | {"adaprox.packed": np.frombuffer(text, np.uint8)})


@pytest.mark.quick
def test_a_path_or_a_missing_array_is_named(tmp_path):
    params = {"w": np.ones(2, "f")}
    for path in "model.npz", tmp_path / "model.npz":
        with pytest.raises(TypeError, match=r"not the path .*model\.npz.*np\.load"):
            adaprox.unpack(path, like=params)
    with pytest.raises(ValueError, match="its array 'w:values' is missing"):
        adaprox.unpack({"adaprox.packed": adaprox.pack(params)["adaprox.packed"]}, like=params)


@pytest.mark.quick
def test_the_bytes_are_those_that_the_manual_describes():
    flags = np.isin(np.arange(64), [3, 41])
    assert bit_fields.to_places(flags[:8]).tolist() == [0b00001000]
    assert bit_fields.to_places(flags).tolist() == [3 + (9 << 5 & 255), 9 >> 3, 0b0101]
    assert bit_fields.to_digits(np.array([2, 0, 1, 0, 1, 1]), 3).tolist() == [2 + 9 + 81, 1]
    assert bit_fields.to_digits(np.array([14, 1]), 15).tolist() == [0x1E]


def test_places_and_digits_of_any_size_come_back():
    rng = np.random.default_rng(0)
    for _ in range(300):
        flags, base = (
            rng.random(rng.integers(1, 3000)) < rng.random() ** 4,
            int(rng.integers(2, 257)),
        )
        data, digits = bit_fields.to_places(flags), rng.integers(base, size=len(flags))
        assert (bit_fields.from_places(data, int(flags.sum()), len(flags)) == flags).all()
        data = bit_fields.to_digits(digits, base)
        assert (bit_fields.from_digits(data, base, len(digits)) == digits).all()
