"""Small models in each framework, with what their conventions say of each leaf.

`kernels` maps the end of a path to the leaf's inputs, the axis of its runs, and its stack.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

WORDS, WIDTH, HEADS, LAYERS, EXPERTS = 20, 16, 4, 3, 4
IDS, IMAGES = np.zeros((2, 8), np.int32), np.zeros((2, 8, 8, 3), np.float32)
ROWS, SERIES = np.zeros((8, WIDTH), np.float32), np.zeros((2, 5, 8), np.float32)
KEY = jax.random.key(0)


class Model(NamedTuple):
    apply: Callable
    params: Any  # of shapes alone
    x: Any
    kernels: dict
    tables: str = "embedding$"


def call(model, x):
    return model(x)


def linen(module, x, kernels):
    variables = jax.eval_shape(module.init, KEY, x)
    others = {k: jax.tree.map(jnp.zeros_like, v) for k, v in variables.items() if k != "params"}

    def apply(params, x):
        return module.apply({"params": params, **others}, x, mutable=list(others) or False)

    return Model(apply, variables["params"], x, kernels)


def equinox(build, x, kernels, apply=lambda model, x: jax.vmap(model)(x)):
    return Model(apply, eqx.filter_eval_shape(build), x, kernels, "words/weight$")


def in_a_stack(kernels, prefix):
    return {
        f"{prefix}.*{name}": (tuple(axis + 1 for axis in inputs), run + 1, (0,))
        for name, (inputs, run, _) in kernels.items()
    }


DENSE, TORCH, CONV = ((0,), 0, ()), ((1,), 1, ()), ((0, 1, 2), 2, ())
FLAX_BLOCK = {"out/kernel": ((0, 1), 1, ()), "kernel": DENSE}


class LinenBlock(nn.Module):
    @nn.compact
    def __call__(self, x, _=None):
        boxed = nn.with_partitioning(nn.initializers.lecun_normal(), (None, None))
        x += nn.MultiHeadDotProductAttention(HEADS, dtype=jnp.bfloat16)(nn.LayerNorm()(x))
        hidden = nn.Dense(2 * WIDTH, kernel_init=boxed, dtype=jnp.bfloat16)(nn.LayerNorm()(x))
        return x + nn.Dense(WIDTH)(nn.gelu(hidden)), None


class LinenTransformer(nn.Module):
    scanned: bool

    @nn.compact
    def __call__(self, ids):
        words = nn.Embed(WORDS, WIDTH)
        x = words(ids) + self.param("places", nn.initializers.zeros, (ids.shape[1], WIDTH))
        if self.scanned:
            x, _ = nn.scan(
                nn.remat(LinenBlock),
                variable_axes={"params": 0},
                split_rngs={"params": True},
                length=LAYERS,
                metadata_params={nn.PARTITION_NAME: None},
            )(name="blocks")(x, None)
        for _ in range(0 if self.scanned else LAYERS):
            x, _ = LinenBlock()(x)
        return words.attend(nn.LayerNorm()(x))


class LinenResNet(nn.Module):
    @nn.compact
    def __call__(self, x):
        def normed(x):
            return nn.relu(nn.BatchNorm(use_running_average=False)(x))

        x = normed(nn.Conv(16, (3, 3))(x))
        x += nn.Conv(16, (3, 3), feature_group_count=2)(normed(nn.Conv(16, (1, 1))(x)))
        x = nn.Conv(16, (3, 3), feature_group_count=16)(nn.max_pool(x, (2, 2), (2, 2)))
        x = nn.ConvTranspose(8, (2, 2), (2, 2), transpose_kernel=True, name="up")(x)
        return nn.Dense(10)(nn.ConvTranspose(8, (2, 2))(x).mean((1, 2)))


class LinenExperts(nn.Module):
    @nn.compact
    def __call__(self, x):
        choice = jax.nn.one_hot(nn.Dense(EXPERTS)(x).argmax(-1), EXPERTS) * nn.Dense(1)(x)
        experts = nn.vmap(nn.Dense, variable_axes={"params": 0}, split_rngs={"params": True})
        hidden = experts(8, name="experts_up")(jnp.einsum("te,td->etd", choice, x))
        y = experts(WIDTH, name="experts_down")(nn.relu(hidden))
        return nn.Dense(3)(jnp.einsum("te,etd->td", choice, y))


class LinenLstm(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.RNN(nn.GRUCell(8))(nn.RNN(nn.OptimizedLSTMCell(WIDTH))(x))
        return nn.Dense(2)(x[:, -1])


class NnxBlock(nnx.Module):
    def __init__(self, rngs):
        self.norm, self.dropout = nnx.LayerNorm(WIDTH, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
        self.attention = nnx.MultiHeadAttention(HEADS, WIDTH, decode=False, rngs=rngs)
        self.up, self.down = nnx.Linear(WIDTH, 32, rngs=rngs), nnx.Linear(32, WIDTH, rngs=rngs)

    def __call__(self, x):
        x += self.attention(self.norm(x))
        return x + self.down(self.dropout(nnx.gelu(self.up(x))))


class NnxTransformer(nnx.Module):
    def __init__(self, scanned, rngs):
        self.scanned, self.words = scanned, nnx.Embed(WORDS, WIDTH, rngs=rngs)
        if scanned:
            self.blocks = nnx.vmap(lambda key: NnxBlock(nnx.Rngs(key)))(
                jax.random.split(KEY, LAYERS)
            )
        else:
            self.blocks = nnx.Sequential(*(NnxBlock(rngs) for _ in range(LAYERS)))
        self.head = nnx.Linear(WIDTH, WORDS, rngs=rngs)

    def __call__(self, ids):
        scan = nnx.scan(lambda x, block: block(x), out_axes=nnx.Carry)
        x = self.words(ids)
        return self.head(scan(x, self.blocks) if self.scanned else self.blocks(x))


class NnxResNet(nnx.Module):
    def __init__(self, rngs):
        self.stem, self.norm = nnx.Conv(3, 8, (3, 3), rngs=rngs), nnx.BatchNorm(8, rngs=rngs)
        self.conv, self.head = nnx.Conv(8, 8, (3, 3), rngs=rngs), nnx.Linear(8, 10, rngs=rngs)

    def __call__(self, x):
        x = nnx.relu(self.norm(self.stem(x)))
        return self.head((x + self.conv(x)).mean((1, 2)))


class NnxExperts(nnx.Module):
    """Each token takes its own expert's matrix."""

    def __init__(self, rngs):
        self.router = nnx.Linear(WIDTH, EXPERTS, rngs=rngs)
        self.experts = nnx.Param(jnp.ones((EXPERTS, WIDTH, 8)))

    def __call__(self, x):
        gates = nnx.softmax(self.router(x))
        return jnp.einsum("td,tdh,t->th", x, self.experts[gates.argmax(-1)], gates.max(-1))


def nnx_lstm(rngs):
    recurrent = nnx.RNN(nnx.LSTMCell(8, WIDTH, rngs=rngs), rngs=rngs)
    return nnx.Sequential(recurrent, nnx.Linear(WIDTH, 2, rngs=rngs))


def from_nnx(build, x, kernels):
    return Model(call, nnx.eval_shape(lambda: build(nnx.Rngs(0))), x, kernels)


class EqxBlock(eqx.Module):
    norm: eqx.nn.LayerNorm
    attention: eqx.nn.MultiheadAttention
    mlp: eqx.nn.MLP

    def __init__(self, key):
        self.norm = eqx.nn.LayerNorm(WIDTH)
        self.attention = eqx.nn.MultiheadAttention(HEADS, WIDTH, key=key)
        self.mlp = eqx.nn.MLP(WIDTH, WIDTH, 32, 1, key=key)

    def __call__(self, x):
        x += self.attention(*[jax.vmap(self.norm)(x)] * 3)
        return x + jax.vmap(self.mlp)(x)


class EqxTransformer(eqx.Module):
    words: eqx.nn.Embedding
    blocks: Any

    def __init__(self, scanned):
        self.words, keys = eqx.nn.Embedding(WORDS, WIDTH, key=KEY), jax.random.split(KEY, LAYERS)
        self.blocks = eqx.filter_vmap(EqxBlock)(keys) if scanned else list(map(EqxBlock, keys))

    def __call__(self, ids):
        x = jax.vmap(self.words)(ids)
        if isinstance(self.blocks, list):
            for block in self.blocks:
                x = block(x)
        else:
            arrays, rest = eqx.partition(self.blocks, eqx.is_array)
            x, _ = jax.lax.scan(lambda x, own: (eqx.combine(own, rest)(x), None), x, arrays)
        return x @ self.words.weight.T


class EqxResNet(eqx.Module):
    convs: list
    norm: eqx.nn.BatchNorm
    head: eqx.nn.Linear

    def __init__(self):
        up = eqx.nn.ConvTranspose2d(8, 8, 1, key=KEY)
        self.convs = [eqx.nn.Conv2d(n, 8, 3, padding=1, key=KEY) for n in (3, 8)] + [up]
        self.norm, self.head = (
            eqx.nn.BatchNorm(8, "batch", mode="batch"),
            eqx.nn.Linear(8, 10, key=KEY),
        )

    def __call__(self, x, state):
        x, state = self.norm(self.convs[0](x.transpose(2, 0, 1)), state)
        return self.head(self.convs[2](x + self.convs[1](x)).mean((1, 2))), state


def eqx_resnet():
    model, state = eqx.nn.make_with_state(EqxResNet)()

    def apply(model, x):
        return jax.vmap(model, (0, None), (0, None), axis_name="batch")(x, state)[0]

    kernels = {"convs.*weight": ((1, 2, 3), 1, ()), "head/weight": TORCH}
    return Model(apply, model, IMAGES, kernels)


def eqx_experts():
    def build():
        experts = eqx.filter_vmap(lambda key: eqx.nn.MLP(WIDTH, 4, 8, 1, key=key))
        return eqx.nn.Linear(WIDTH, EXPERTS, key=KEY), experts(jax.random.split(KEY, EXPERTS))

    def apply(model, x):
        routed = jnp.einsum("te,td->etd", jax.nn.softmax(jax.vmap(model[0])(x)), x)
        return eqx.filter_vmap(lambda expert, x: jax.vmap(expert)(x))(model[1], routed).sum(0)

    return equinox(build, ROWS, {"^1/.*weight": ((2,), 2, (0,)), "weight": TORCH}, apply)


def eqx_lstm():
    def apply(cell, x):
        zeros = jnp.zeros((len(x), WIDTH))
        return jax.lax.scan(
            lambda h, x: (jax.vmap(cell)(x, h), None), (zeros, zeros), x.swapaxes(0, 1)
        )[0][0]

    return equinox(lambda: eqx.nn.LSTMCell(8, WIDTH, key=KEY), SERIES, {"weight_.h": TORCH}, apply)


def plain_experts():
    def apply(params, x):
        choice = (x @ params["router"]).argmax(-1)
        sizes = jnp.bincount(choice, length=EXPERTS)
        return jax.lax.ragged_dot(x[choice.argsort()], params["experts"], sizes)

    params = {
        "router": np.ones((WIDTH, EXPERTS), "f"),
        "experts": np.ones((EXPERTS, WIDTH, 8), "f"),
    }
    return Model(apply, params, ROWS, {"router": DENSE, "experts": ((1,), 1, (0,))})


EXPERT_KERNELS = in_a_stack({"kernel": DENSE}, "experts") | {"kernel": DENSE}
EQX_BLOCK = {"(proj|layers/.)/weight": TORCH}
MODELS = {
    "linen_scanned": lambda: linen(LinenTransformer(True), IDS, in_a_stack(FLAX_BLOCK, "blocks")),
    "linen_transformer": lambda: linen(LinenTransformer(False), IDS, FLAX_BLOCK),
    "linen_resnet": lambda: linen(
        LinenResNet(),
        IMAGES,
        {"up/kernel": ((0, 1, 3), 3, ()), "Conv.*kernel": CONV, "kernel": DENSE},
    ),
    "linen_experts": lambda: linen(LinenExperts(), ROWS, EXPERT_KERNELS),
    "linen_lstm": lambda: linen(LinenLstm(), SERIES, {"kernel": DENSE}),
    "nnx_scanned": lambda: from_nnx(
        lambda rngs: NnxTransformer(True, rngs),
        IDS,
        in_a_stack(FLAX_BLOCK, "blocks") | {"kernel": DENSE},
    ),
    "nnx_transformer": lambda: from_nnx(lambda rngs: NnxTransformer(False, rngs), IDS, FLAX_BLOCK),
    "nnx_resnet": lambda: from_nnx(NnxResNet, IMAGES, {"head/kernel": DENSE, "kernel": CONV}),
    "nnx_experts": lambda: from_nnx(
        NnxExperts, ROWS, {"kernel": DENSE, "experts": ((1,), 1, (0,))}
    ),
    "nnx_lstm": lambda: from_nnx(nnx_lstm, SERIES, {"kernel": DENSE}),
    "equinox_scanned": lambda: equinox(
        lambda: EqxTransformer(True), IDS, in_a_stack(EQX_BLOCK, "blocks")
    ),
    "equinox_transformer": lambda: equinox(lambda: EqxTransformer(False), IDS, EQX_BLOCK),
    "equinox_resnet": eqx_resnet,
    "equinox_experts": eqx_experts,
    "equinox_lstm": eqx_lstm,
    "plain_experts": plain_experts,
}
