"""Finding a layout, beside `jax.eval_shape`; and steps under one, beside hand-written axes."""

import functools
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax

import adaprox
from experiments.benchmark.compiled_step import compiled
from experiments.benchmark.networks import RATE, matrices
from experiments.benchmark.timing import at_most, race, show
from experiments.benchmark.trees import stacked, through_transformer, transformer

# Each term with a layout, and the arguments that say the same by hand.
TERMS: dict[str, tuple[str, Callable[..., Any], dict[str, Any]]] = {
    "n_of_m": ("constraint", functools.partial(adaprox.n_of_m, 2, 4), {"axis": 0}),
    "top_groups": ("constraint", functools.partial(adaprox.top_groups, 0.5), {"axis": 0}),
    "top_k, each layer": ("constraint", functools.partial(adaprox.top_k, 0.1, per_leaf=True), {}),
    "top_k": ("constraint", functools.partial(adaprox.top_k, 0.1), {}),
    "group_l2": ("penalty", functools.partial(adaprox.group_l2, 1e-2), {"axis": 0}),
    "l2_ball": ("constraint", functools.partial(adaprox.l2_ball, 0.5), {"axis": 0}),
}


class Block(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, _: None = None) -> tuple[jax.Array, None]:
        x += nn.MultiHeadDotProductAttention(16)(nn.LayerNorm()(x))
        hidden = nn.gelu(nn.Dense(4 * x.shape[-1])(nn.LayerNorm()(x)))
        return x + nn.Dense(x.shape[-1])(hidden), None


class Transformer(nn.Module):
    layers: int
    is_scanned: bool

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        words = nn.Embed(32_000, 1792)
        x = words(tokens)
        if self.is_scanned:
            axes: Any = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}}
            x, _ = nn.scan(Block, length=self.layers, **axes)()(x, None)
        for _ in range(0 if self.is_scanned else self.layers):
            x, _ = Block()(x)
        return words.attend(nn.LayerNorm()(x))


def tracing_row(model: Transformer, rounds: int) -> list[Any]:
    tokens = jax.ShapeDtypeStruct((8, 1024), np.int32)
    params = jax.eval_shape(model.init, jax.random.key(0), tokens)
    # A new function each time, since JAX remembers one that it has traced.
    theirs, ours = race(
        lambda: jax.eval_shape(lambda *x: model.apply(*x), params, tokens),
        lambda: adaprox.layout(model.apply, params, tokens),
        rounds=rounds,
    )
    form = "scanned" if model.is_scanned else "unrolled"
    return [form, f"{optax.tree.size(params):,}", ours, at_most(3, ours / theirs)]


def step_rows(options: Namespace) -> list[list[Any]]:
    rng, size = np.random.default_rng(0), (2, 12) if options.quick else (12, 192)
    params, *batches = (transformer(rng, scale, *size) for scale in (0.05, 0.01, 0.01, 0.01))
    stack, *stacked_batches = map(stacked, (params, *batches))
    apart, together = (
        adaprox.layout(through_transformer, x, np.zeros(1, int)) for x in (params, stack)
    )
    by_hand = {"mask": matrices(params) | {"embedding": False}}

    def optimizers(name: str) -> list[optax.GradientTransformation]:
        if name == "soap":
            return [adaprox.soap(RATE, layout=each) for each in (None, apart, together)]
        kind, term, axes = TERMS[name]
        terms = term(**axes, **by_hand), term(layout=apart), term(layout=together)
        return [adaprox.adam(RATE, **{kind: each}) for each in terms]

    rows = []
    for name in [*TERMS, "soap"][: 1 if options.quick else None]:
        trees = [(params, batches)] * 2 + [(stack, stacked_batches)]
        runs = [compiled(each, *tree) for each, tree in zip(optimizers(name), trees, strict=True)]
        hand, layers, whole = race(*(run.work for run in runs), rounds=21)
        ratios = at_most(1, layers / hand), at_most(1, whole / layers)
        rows.append([name, layers * 1e3, *ratios, runs[1].seconds, runs[2].seconds])
    return rows


def measure(options: Namespace) -> None:
    layers, rounds = (1, 1) if options.quick else (24, 7)
    show(
        f"The layout of a transformer of {layers} layers, from shapes",
        ["form", "weights", "seconds", "over jax.eval_shape"],
        [tracing_row(Transformer(layers, is_scanned), rounds) for is_scanned in (False, True)],
    )
    show(
        "A step under a layout",
        [
            "term",
            "ms",
            "over axes by hand",
            "a stack over its layers",
            "compiling, s",
            "the stack, s",
        ],
        step_rows(options),
    )
