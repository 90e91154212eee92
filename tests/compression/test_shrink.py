import io
import subprocess
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import adaprox
from adaprox.tracing.primitives import RULES
from tests.compression.weights import drawn, halved, size
from tests.tracing.models import IMAGES, MODELS, NnxResNet, NnxTransformer, call

pytestmark = [pytest.mark.quick, pytest.mark.integration]

ENDS_IN_ITS_UNITS = ("nnx_experts", "equinox_lstm", "plain_experts")
RNG = np.random.default_rng


def mlp(params, x):
    return jax.nn.sigmoid(x @ params["up"] + params["bias"]) @ params["down"]


@pytest.fixture
def params():
    """Units 1 and 3 are dead. Unit 0 has no inputs, but its constant is read."""
    found = drawn(
        {"up": np.ones((3, 5), "f"), "bias": np.ones(5, "f"), "down": np.ones((5, 2), "f")}
    )
    return found | {
        "up": found["up"].at[:, 0].set(0),
        "down": found["down"].at[np.array([1, 3])].set(0),
    }


X = RNG(1).normal(size=(4, 3)).astype("f")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_shrunk_and_whole_outputs_agree_at_a_batch_size_that_was_not_traced(name):
    model, shape = MODELS[name](), (5, *MODELS[name]().x.shape[1:])
    x = RNG(0).integers(20, size=shape) if model.x.dtype.kind == "i" else RNG(0).normal(size=shape)
    x, params = x.astype(model.x.dtype), drawn(model.params)
    if name in ENDS_IN_ITS_UNITS:
        with pytest.warns(UserWarning, match="nothing to remove: no units of this model"):
            small_apply, small = adaprox.shrink(model.apply, params, model.x)
    else:
        params = halved(model.apply, params, model.x)
        small_apply, small = adaprox.shrink(model.apply, params, model.x)
        assert size(small) < size(params)
    found, wanted = small_apply(small, x), nnx.jit(model.apply) if "nnx" in name else None
    wanted = wanted(params, x) if wanted else jax.jit(lambda x: model.apply(params, x))(x)
    found, wanted = (jax.tree.leaves(each)[0] for each in (found, wanted))
    rounding = 2e-2 if name in ("linen_scanned", "linen_transformer") else 1e-5  # in bfloat16
    assert_allclose(found, wanted, atol=rounding * abs(wanted).max(), equal_nan=False)


def test_a_unit_goes_if_nothing_reads_it_and_only_then(params):
    small_apply, small = adaprox.shrink(mlp, params, X)
    assert_array_equal(small["up"], params["up"][:, np.array([0, 2, 4])])
    assert_allclose(small_apply(small, X[0]), mlp(params, X[0]), rtol=1e-6)
    with pytest.warns(UserWarning, match="nothing to remove: a unit goes when all the weights"):
        adaprox.shrink(mlp, small, X)


def test_a_layer_that_is_all_dead_keeps_one_unit(params):
    small_apply, small = adaprox.shrink(mlp, params | {"down": 0 * params["down"]}, X)
    assert small["bias"].shape == (1,) and not small_apply(small, X).any()


def test_it_is_the_small_model_as_one_would_write_it(params):
    small_apply, small = adaprox.shrink(mlp, params, X)
    programs = (jax.jit(f).lower(small, X).compile() for f in (small_apply, mlp))
    assert len({each.cost_analysis()["flops"] for each in programs}) == 1


def test_a_transformer_runs_at_another_length_and_drops_out_the_same_units():
    model, ids = drawn(NnxTransformer(True, nnx.Rngs(0))), RNG(0).integers(20, size=(3, 11))
    model = halved(call, model, ids[:1, :4])
    model.eval()
    small_apply, small = adaprox.shrink(call, model, ids[:1, :4])
    assert small.blocks.attention.query.kernel.shape == (3, 16, 2, 4)
    for each in model, small:
        each.train()
    for _ in range(2):  # the second call has other random bits
        assert_allclose(small_apply(small, ids), model(ids), atol=1e-5)


@jax.default_matmul_precision("highest")  # a GPU's default has three digits
def test_an_nnx_model_trains_on_with_its_running_statistics():
    model, x = halved(call, NnxResNet(nnx.Rngs(0)), IMAGES), RNG(0).random((4, 8, 8, 3), "f")
    small_apply, small = adaprox.shrink(call, model, IMAGES)
    live, losses = np.flatnonzero(model.norm.scale[...]), []
    for apply, each in (call, model), (small_apply, small):

        @nnx.jit
        def step(model, optimizer, apply=apply):
            loss, gradients = nnx.value_and_grad(lambda m: ((apply(m, x) - 1) ** 2).mean())(model)
            optimizer.update(model, gradients)
            return loss

        optimizer = nnx.Optimizer(each, optax.sgd(0.1), wrt=nnx.Param)
        losses.append([step(each, optimizer) for _ in range(3)])
    assert_allclose(*losses, rtol=1e-5)
    assert losses[1][-1] < losses[1][0] and small.norm.mean[...].all()
    assert_allclose(small.norm.mean[...], model.norm.mean[...][live], rtol=1e-4)


class Normed(nn.Module):
    @nn.compact
    def __call__(self, x, train=True):
        return nn.Dense(2)(nn.relu(nn.BatchNorm(not train)(nn.Dense(6)(x))))


def test_statistics_that_are_an_input_may_come_whole_or_small():
    def apply(params, state, x, train=True):
        return Normed().apply({"params": params, **state}, x, train, mutable=list(state))

    state = drawn(Normed().init(jax.random.key(0), X))
    params = halved(apply, state.pop("params"), state, X)
    small_apply, small = adaprox.shrink(apply, params, state, X)
    small_state = state
    for train in True, True, False:
        wanted, state = apply(params, state, X, train=train)
        found, small_state = small_apply(small, small_state, X, train=train)
        assert_allclose(found, wanted, atol=1e-6)
    assert small_state["batch_stats"]["BatchNorm_0"]["mean"].shape == (3,)


def test_a_while_loop_and_a_table_of_experts():
    def apply(params, x):
        def body(carry):
            return carry[0] + 1, jnp.tanh(carry[1] @ params["again"])

        ids = (x[:, 0] > 0).astype(int)
        hidden = jnp.einsum("td,tdh->th", x, params["up"][ids])
        hidden = jax.lax.while_loop(lambda carry: carry[0] < 2, body, (0, hidden))[1]
        return jax.lax.ragged_dot(hidden, params["down"], jnp.bincount(ids, length=2))

    shapes = {"up": (2, 3, 6), "again": (6, 6), "down": (2, 6, 2)}
    params = halved(apply, drawn({k: np.ones(shape, "f") for k, shape in shapes.items()}), X)
    small_apply, small = adaprox.shrink(apply, params, X)
    assert small["again"].shape == (3, 3)
    assert_allclose(small_apply(small, X[1:]), apply(params, X[1:]), atol=1e-6)


def test_inputs_with_which_the_units_cannot_be_cut_are_refused(params):
    def apply(params, x, normed=False, hidden_only=False):
        hidden = x @ params["up"] + params["bias"]
        if hidden_only:
            return hidden
        return (jax.nn.standardize(hidden) if normed else hidden) @ params["down"]

    small_apply, small = adaprox.shrink(apply, params, X)
    with pytest.raises(ValueError, match="the leaf 'bias' is mixed by reduce_sum"):
        small_apply(small, X, normed=True)
    with pytest.raises(ValueError, match="reaches the model's outputs"):
        small_apply(small, X, hidden_only=True)
    with pytest.raises(ValueError, match=r"small parameters.* 'bias' has the shape \(3,\)"):
        small_apply(params, X)


def test_weights_with_no_values_are_refused(params):
    with pytest.raises(TypeError, match="'bias' has no values"):
        adaprox.shrink(mlp, jax.eval_shape(lambda: params), X)
    with pytest.raises(ValueError, match="needs the model's inputs"):
        adaprox.shrink(mlp, params)


def test_the_kept_units_rebuild_it_from_shapes(params):
    (small_apply, small), file = adaprox.shrink(mlp, params, X), io.BytesIO()
    np.savez(file, **small_apply.kept)
    file.seek(0)
    kept = dict(np.load(file))
    again, like = adaprox.shrink(mlp, jax.eval_shape(lambda: params), X, kept=kept)
    assert_array_equal(again(adaprox.unpack(adaprox.pack(small), like), X), small_apply(small, X))

    with pytest.raises(ValueError, match="do not fit the leaf"):
        adaprox.shrink(mlp, small, X, kept=kept)
    with pytest.raises(ValueError, match="upgrade adaprox"):
        adaprox.shrink(mlp, params, X, kept=kept | {"adaprox.kept": np.array([2])})
    with pytest.raises(ValueError, match="tied to other units"):
        adaprox.shrink(mlp, params, X, kept=kept | {"up:1": ~kept["up:1"]})
    with pytest.raises(TypeError, match=r"got a str. For a file, give np.load"):
        adaprox.shrink(mlp, params, X, kept="kept.npz")
    for lost in "bias:0", "up:1":
        with pytest.raises(ValueError, match=f"the kept units lack '{lost}'"):
            adaprox.shrink(mlp, params, X, kept={k: x for k, x in kept.items() if k != lost})


def test_a_small_model_that_differs_is_never_returned(params, monkeypatch):
    def apply(params, x):
        return jnp.cumsum(x @ params["up"], 1) @ params["down"]

    monkeypatch.setitem(RULES, "cumsum", RULES["sin"])
    with pytest.raises(ValueError, match="output 0 of the small model is"):
        adaprox.shrink(apply, params, X)
    kept = adaprox.shrink(apply, params, jax.eval_shape(lambda: X))[0].kept
    with pytest.raises(ValueError, match="cannot cut this model exactly"):
        adaprox.shrink(apply, drawn(params), X, kept=kept)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ending",
    [
        lambda y: (y - y.mean(0)).sum(0),
        lambda y: y.astype("bfloat16").astype("float32"),
        lambda y: jnp.where(y > 0, y, -jnp.inf),
        lambda y: (y.argmax(), jax.random.key(0), jnp.fft.fft(y)),
    ],
)
def test_rounding_and_odd_outputs_are_no_difference(ending):
    shapes = {"up": (3, 300), "bias": (300,), "down": (300, 2)}
    params = drawn({name: np.ones(shape, "f") for name, shape in shapes.items()})
    params["down"] = params["down"].at[::3].set(0)
    _, small = adaprox.shrink(lambda params, x: ending(mlp(params, x)), params, X)
    assert small["bias"].shape == (200,)


@pytest.mark.parametrize("nested", [lambda h: {"encoder": {"features": h}}, lambda h: (h,)])
def test_outputs_that_are_nested_as_state_is_keep_their_shapes(params, nested):
    def apply(params, batch):
        hidden = jnp.tanh(batch[0] @ params["up"]).mean(0)
        return hidden @ params["down"], nested(hidden)

    with pytest.warns(UserWarning, match="no units of this model can be cut"):
        small_apply, small = adaprox.shrink(apply, params, (X,))
    assert jax.tree.leaves(small_apply(small, (X,)))[1].shape == (5,)


def test_a_row_that_is_added_to_a_kernel_reads_every_unit(params):
    def apply(params, x):
        return jnp.tanh(x @ params["up"]) @ (params["down"] + params["row"])

    with pytest.warns(UserWarning, match="no units of this model can be cut"):
        adaprox.shrink(apply, params | {"row": jnp.ones((1, 2))}, X)


@pytest.mark.slow
def test_the_weights_of_another_run_are_refused_but_not_those_that_were_trained_on():
    def run(seed, dead):
        up, down = RNG(seed).normal(size=(2, 16, 16)).astype("f")
        return {"up": up, "down": down * ~np.isin(np.arange(16), dead)[:, None]}

    def apply(params, x):
        return jnp.tanh(x @ params["up"] - mean) @ params["down"]

    def loaded(apply, small):
        kept = adaprox.shrink(apply, own, x)[0].kept
        return adaprox.shrink(apply, jax.eval_shape(lambda: own), x, kept=kept)[0](small, x)

    own, (mean, x) = run(0, [0, 1, 2]), RNG(2).normal(size=(2, 16)).astype("f")
    for other in run(1, [3, 4, 5]), run(0, [0, 1, 3]):
        with pytest.raises(ValueError, match="of another run than the kept units"):
            loaded(apply, adaprox.shrink(apply, other, x)[1])
    trained = jax.tree.map(lambda x, change: x + 0.5 * change * (x != 0), own, run(3, []))
    found = loaded(apply, adaprox.shrink(apply, trained, x)[1])
    assert_allclose(found, apply(trained, x), atol=1e-5)

    def plain(params, x):
        """With no values for its units but the weights, it is right for any of their shape."""
        return jnp.tanh(x @ params["up"]) @ params["down"]

    other = run(1, [3, 4, 5])
    assert_allclose(loaded(plain, adaprox.shrink(plain, other, x)[1]), plain(other, x), atol=1e-5)


@pytest.mark.slow
def test_an_export_of_any_batch_and_length_is_served_without_adaprox(tmp_path):
    model = drawn(NnxTransformer(False, nnx.Rngs(0)))
    model.eval()
    ids = RNG(0).integers(20, size=(3, 7)).astype("i")
    small_apply, small = adaprox.shrink(call, halved(call, model, ids[:1]), ids[:1])
    any_ids = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, length"), ids.dtype)
    exported = jax.export.export(jax.jit(lambda ids: small_apply(small, ids)))(any_ids)
    (tmp_path / "model").write_bytes(exported.serialize())
    np.save(tmp_path / "ids", ids)
    code = """import sys, jax, numpy as np
served = jax.export.deserialize(bytearray(open("model", "rb").read()))
np.save("found", served.call(np.load("ids.npy")))
assert "adaprox" not in sys.modules"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_allclose(np.load(tmp_path / "found.npy"), model(ids), atol=1e-5)
