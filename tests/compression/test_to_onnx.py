"""ONNX Runtime is the judge: its outputs must be those of the model in JAX."""

import doctest
import sys
from collections import Counter

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from tests.compression.weights import drawn, error, halved, normal
from tests.tracing.models import MODELS

jax2onnx = pytest.importorskip("jax2onnx")
onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")


def run(file, *arrays, **named):
    session = onnxruntime.InferenceSession(file.SerializeToString())
    return session.run(None, named or {f"input_{i}": x for i, x in enumerate(arrays)})


def operators(file):
    return Counter(node.op_type for node in file.graph.node)


def as_the_runtime_runs_it(file, folder):
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath = str(folder / "optimized.onnx")
    options.log_severity_level = 3
    onnxruntime.InferenceSession(file.SerializeToString(), options)
    return operators(onnx.load(options.optimized_model_filepath))


def encoded(apply, params, x, *bits, **options):
    layout = adaprox.layout(apply, params, x)
    levels = adaprox.quantized(*bits, layout=layout, **options)
    return adaprox.encode(
        jax.jit(lambda w: adaprox.prox(w, 1.0, constraint=levels))(params), levels
    )


def mlp(params, x):
    return jnp.tanh(x @ params["up"] + params["bias"]) @ params["down"]


MLP = {"up": normal(96, 64) / 10, "bias": normal(64), "down": normal(64, 7) / 8}
X = normal(5, 96)


class Block(nn.Module):
    @nn.compact
    def __call__(self, x, _=None):
        x += nn.MultiHeadAttention(4)(nn.LayerNorm()(x))
        hidden = nn.gelu(nn.Dense(128)(nn.LayerNorm(use_fast_variance=False)(x)))
        return x + nn.Dense(64)(hidden), None


class Transformer(nn.Module):
    is_scanned: bool

    @nn.compact
    def __call__(self, ids):
        x = nn.Embed(50, 64)(ids)
        if self.is_scanned:
            stack = nn.scan(
                Block, variable_axes={"params": 0}, split_rngs={"params": True}, length=2
            )
            return stack()(x, None)[0].mean(1)
        return Block()(Block()(x)[0])[0].mean(1)


class ResNet(nn.Module):
    has_pool: bool = True

    @nn.compact
    def __call__(self, x):
        def normed(x, stride=1):
            return nn.BatchNorm(use_running_average=True)(nn.Conv(32, (3, 3), stride)(x))

        x = nn.relu(normed(x, 2))
        x = nn.max_pool(x, (2, 2), (2, 2)) if self.has_pool else x
        x = nn.relu(x + normed(nn.relu(normed(x))))
        return nn.Dense(10)(x.mean((1, 2)))


IDS, IMAGES = np.random.default_rng(0).integers(50, size=(4, 6)), normal(32, 12, 12, 3)


# jax2onnx cannot sort along a free axis, and the other has a batch norm in training mode.
@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"plain_experts", "equinox_resnet"}))
def test_a_model_of_each_framework_runs_at_another_batch_size(name):
    model = MODELS[name]()
    params, x = drawn(model.params), np.asarray(model.x)
    x = normal(*x.shape) if x.dtype.kind == "f" else x
    if isinstance(params, nnx.Module):
        params.eval()
    other = np.concatenate([x, x[:1][..., ::-1], x])
    found = run(adaprox.to_onnx(model.apply, params, x), other)[0]
    wanted = nnx.jit(model.apply)(params, other) if "nnx" in name else model.apply(params, other)
    rounding = 3e-2 if name in ("linen_scanned", "linen_transformer") else 1e-5  # in bfloat16
    assert error(found, np.float32(jax.tree.leaves(wanted)[0])) < rounding


@pytest.mark.parametrize("is_scanned", [False, True])
def test_a_shrunk_transformer_in_four_bits_runs_at_any_batch_and_length(is_scanned):
    model = Transformer(is_scanned)
    params = halved(model.apply, jax.jit(model.init)(jax.random.key(0), IDS), IDS)
    small_apply, small = adaprox.shrink(model.apply, params, IDS)
    codes = encoded(small_apply, small, IDS, format="int4", group_size=32, mask="kernel|embedding")
    file = adaprox.to_onnx(small_apply, codes, IDS, shapes="batch, length")
    onnx.checker.check_model(file)
    wanted = {"MatMulNBits": 12, "Softmax": 2, "Gelu": 2, "LayerNormalization": 4, "Einsum": 0}
    assert {name: operators(file)[name] for name in wanted} == wanted
    assert sum(len(x.raw_data) for x in file.graph.initializer) < 0.8 * sum(
        x.size for x in jax.tree.leaves(small)
    )
    for shape in (1, 1), (16, 11):
        ids = np.random.default_rng(1).integers(50, size=shape)
        assert error(run(file, ids)[0], small_apply(codes, ids)) < 0.02


@pytest.mark.parametrize("name", ["int8", "int4"])
def test_a_shrunk_resnet_runs_in_the_runtime_s_integer_convolutions(name, tmp_path):
    model = ResNet()
    variables = halved(
        model.apply, drawn(jax.eval_shape(model.init, jax.random.key(0), IMAGES)), IMAGES
    )
    small_apply, small = adaprox.shrink(model.apply, variables, IMAGES)
    norm = small["params"]["BatchNorm_1"]
    norm["scale"] = norm["scale"].at[:3].set(np.float32([0, 1e-9, -0.5]))
    codes = encoded(small_apply, small, IMAGES, format=name)
    file = adaprox.to_onnx(small_apply, codes, IMAGES)
    fused = as_the_runtime_runs_it(file, tmp_path)
    assert (fused["QLinearConv"], fused["QLinearAdd"], fused["QuantizeLinear"]) == (3, 1, 1)
    stored = [onnx.numpy_helper.to_array(x).astype(int) for x in file.graph.initializer]
    own = np.transpose(codes["params"]["Conv_2"]["kernel"].codes, (3, 2, 0, 1))
    assert any(np.array_equal(x, own) for x in stored)
    exact = adaprox.to_onnx(small_apply, codes, IMAGES, activations="float32")
    for other in normal(1, 12, 12, 3, seed=1), normal(16, 12, 12, 3, seed=2):
        assert error(run(file, other)[0], small_apply(codes, other)) < 0.02
        assert error(run(exact, other)[0], small_apply(codes, other)) < 1e-5


@pytest.mark.parametrize(
    ("options", "products"),
    [
        ({"format": "int4", "group_size": 32}, 2),
        ({"format": "int8"}, 2),
        ({"format": "q4_0"}, 2),
        ({"format": "q8_0"}, 2),
        ({"bits": 4, "symmetric": False, "group_size": 32}, 2),
        ({"bits": 8, "symmetric": False}, 2),
        ({"levels": 2}, 2),
        ({"format": "int4", "group_size": 8}, 0),  # less than any block of the runtime's
    ],
    ids=str,
)
def test_codes_and_scales_go_over_exactly(options, products):
    codes = encoded(mlp, MLP, X, **options)
    file = adaprox.to_onnx(mlp, codes, X, activations="float32")
    assert operators(file)["MatMulNBits"] == products
    assert_allclose(run(file, X)[0], mlp(adaprox.decode(codes), X), atol=1e-5)
    assert file.ByteSize() < 0.4 * (MLP["up"].nbytes + MLP["down"].nbytes)


@pytest.mark.parametrize("name", ["int8", "int4"])
def test_rounding_by_rows_never_saturates_and_no_row_bears_on_another(name):
    def apply(w, x):
        return x @ w

    x = np.stack([np.ones(96, "f"), 1e4 * X[0], np.zeros(96, "f")])
    codes = encoded(apply, np.sign(normal(1, 7)).repeat(96, 0), x, format=name)
    file = adaprox.to_onnx(apply, codes, x, activations="rows")
    assert operators(file)["MatMulIntegerToFloat"] == 1
    [found] = run(file, x)
    assert_allclose(found[::2], x[::2] @ adaprox.decode(codes), rtol=1e-5)
    assert_array_equal(found[:1], run(file, x[:1])[0])


def test_kernels_that_are_transposed_joined_or_shared_by_a_loop_keep_their_codes():
    def apply(params, xs):
        def step(h, x):
            return jnp.tanh(x + (params["again"] @ h.T).T), None

        both = xs @ jnp.concatenate([params["a"], params["b"]]).T
        return jax.lax.scan(step, both[:, 0], both.swapaxes(0, 1))[0]

    params = {"a": normal(16, 32), "b": normal(16, 32, seed=1), "again": normal(32, 32) / 9}
    codes = encoded(apply, params, xs := normal(2, 5, 32) / 5, format="int4", group_size=16)
    file = adaprox.to_onnx(apply, codes, xs, shapes="batch, length, _", activations="float32")
    assert str(file).count('"MatMulNBits"') == 2
    longer = normal(3, 9, 32) / 5
    assert_allclose(run(file, longer)[0], apply(adaprox.decode(codes), longer), atol=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * 0.5 * (1 + jax.lax.erf(x / 2**0.5)),
        lambda x: x * 0.5 * (1 + jax.lax.erf(x / 1.4)),
        lambda x: jax.nn.softmax(x, 1),
        lambda x: nn.avg_pool(x, (3,), (2,), "SAME"),
        lambda x: nn.max_pool(x, (2, 2), padding="SAME"),
        lambda x: x.reshape(len(x), -1),
        lambda x: jnp.exp(x) / jnp.exp(x).sum(-1)[:, None],
        lambda x: (x - x.mean(-1, keepdims=True)) * jax.lax.rsqrt(x.var(-1, keepdims=True) + 0.5),
        lambda x: (x - x.mean(-1, keepdims=True)) * jax.lax.rsqrt((x * x).mean(-1, keepdims=True)),
        lambda x: 1 - (x @ X[:4, :4] - X[0, :4, None]) / 3,
    ],
)
def test_idioms_and_what_only_looks_like_them(function):
    x = normal(4, 4, 4)
    file = adaprox.to_onnx(lambda _, x: function(x), {}, x)
    assert_allclose(run(file, 3 * x)[0], function(3 * x), atol=1e-5)


def test_inputs_and_outputs_keep_their_names_and_dtypes():
    def apply(table, batch, temperature):
        rows = table[batch["ids"]] * batch["mask"][..., None]
        return {"logits": rows @ table.T / temperature, "mask": batch["mask"]}

    table, batch = jnp.asarray(normal(90, 64), "bfloat16"), {"ids": IDS, "mask": IDS > 9}
    file = adaprox.to_onnx(apply, table, batch, np.array(2.0))
    assert [x.name for x in file.graph.output] == ["logits", "mask_out"]
    assert file.ByteSize() < 1.5 * table.nbytes
    logits, _ = run(file, ids=IDS[:1], mask=IDS[:1] > 9, input_2=np.array(4.0))
    assert_allclose(logits, apply(np.float32(table), batch, 4)["logits"][:1], atol=1e-4)


def test_jax2onnx_itself_exports_a_small_apply(monkeypatch):
    monkeypatch.setattr(jnp, "cumsum", jnp.cumsum)  # which it replaces for good
    for model, x in (Transformer(False), IDS.astype("i")), (ResNet(has_pool=False), IMAGES):
        params = halved(model.apply, drawn(jax.eval_shape(model.init, jax.random.key(0), x)), x)
        small_apply, small = adaprox.shrink(model.apply, params, x)
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        file = jax2onnx.to_onnx(lambda x, f=small_apply, w=small: f(w, x), [like])
        assert error(run(file, in_0=x)[0], small_apply(small, x)) < 1e-5


def test_a_format_that_onnx_cannot_hold_is_refused():
    with pytest.raises(
        ValueError, match=r"cannot hold the format iq4_nl of the leaf 'down'.*int4, int8"
    ):
        adaprox.to_onnx(mlp, encoded(mlp, MLP, X, format="iq4_nl"), X)


def test_a_file_that_differs_is_never_returned():
    calls = iter(range(99))
    with pytest.raises(ValueError, match="output 0 of ONNX Runtime is"):
        adaprox.to_onnx(lambda params, x: mlp(params, x) + next(calls), MLP, X)

    def nearly_cancelling(w, x):
        return x @ w - x @ jnp.asarray(floats) * 0.999

    codes = encoded(lambda w, x: x @ w, MLP["up"], X, format="int8")
    floats = adaprox.decode(codes)
    with pytest.raises(ValueError, match='activations="float32"'):
        adaprox.to_onnx(nearly_cancelling, codes, X)


def test_the_docstring_s_example():
    failed, tried = doctest.testmod(sys.modules[adaprox.to_onnx.__module__])
    assert tried and not failed
    assert jnp.cumsum(np.ones(2), 0).tolist() == [1, 2]


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="draws random numbers"):
        adaprox.to_onnx(lambda _, x: x + jax.random.normal(jax.random.key(0), x.shape), {}, X)
    with pytest.raises(TypeError, match="needs weights and inputs with values"):
        adaprox.to_onnx(mlp, MLP, jax.eval_shape(lambda: X))
    with pytest.raises(ValueError, match="activations must be one of"):
        adaprox.to_onnx(mlp, MLP, X, activations="int8")
    with pytest.raises(ValueError, match=r"cannot be traced with the free axes.*shapes="):
        adaprox.to_onnx(lambda params, x: mlp(params, x.reshape(5, 96)), MLP, X)


def test_a_last_convolution_is_not_clipped_and_dummy_inputs_are_refused():
    model = nn.Sequential([nn.Conv(8, (3, 3)), nn.relu, nn.Conv(2, (1, 1))])
    codes = encoded(model.apply, model.init(jax.random.key(0), IMAGES), IMAGES, format="int8")
    [found] = run(adaprox.to_onnx(model.apply, codes, IMAGES), IMAGES)
    assert len(np.unique(found)) > 256
    with pytest.raises(ValueError, match="Give real examples"):
        adaprox.to_onnx(model.apply, codes, np.ones_like(IMAGES))


def test_encoded_bfloat16_weights_and_a_slice_of_positions():
    def apply(params, x):
        return (x + params["places"][: x.shape[1]]) @ params["kernel"]

    params, x = {"places": normal(9, 32), "kernel": jnp.bfloat16(normal(32, 4))}, normal(2, 5, 32)
    int8 = adaprox.quantized(format="int8")
    codes = adaprox.compress(
        lambda p, x: apply(p, x).sum(), params, [x], int8, quick=True, encode=True
    )
    file = adaprox.to_onnx(apply, codes, x, shapes="batch, length, _", constraints=["length <= 9"])
    assert error(run(file, longer := normal(1, 9, 32))[0], apply(params, longer)) < 0.03


def test_rows_that_bear_on_each_other_are_not_exported_one_by_one():
    with pytest.raises(ValueError, match="cannot export this model exactly"):
        adaprox.to_onnx(lambda _, x: x - x.sum(0) / len(x), {}, X[:1])
