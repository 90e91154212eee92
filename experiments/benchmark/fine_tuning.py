"""A whole training step of MiniLM's encoder with a term, beside one of `optax.adamw`."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import adaprox
from experiments import minilm
from experiments.benchmark.shrinking import drawn
from experiments.benchmark.timing import at_most, optax_step, race, repeated, show
from experiments.minilm_pruning import BATCH, TOKENS

RATE = 1e-4


def measure(options: Namespace) -> None:
    encoder = minilm.Encoder(1 if options.quick else minilm.LAYERS)
    tokens = np.random.default_rng(0).integers(1, minilm.WORDS, (BATCH, TOKENS))
    params = drawn(encoder, tokens)["params"]
    tables = {name: params.pop(name) for name in ("words", "places")}

    def loss(params: Any, tables: Any, tokens: jax.Array) -> jax.Array:
        vectors: Any = encoder.apply({"params": params | tables}, tokens)
        return optax.cosine_distance(vectors[1:], vectors[:-1]).mean()

    def training(optimizer: optax.GradientTransformation) -> Callable[[], Any]:
        def step(carry: Any, *inputs: Any) -> Any:
            return optax_step(optimizer)(carry, jax.grad(loss)(carry[0], *inputs))

        return repeated(step, (params, optimizer.init(params)), tables, tokens)

    layout = adaprox.layout(loss, params, tables, tokens)
    terms: dict[str, dict[str, Any]] = {
        "top_k": {"constraint": adaprox.top_k(0.1, layout=layout)},
        "n_of_m": {"constraint": adaprox.n_of_m(2, 4, layout=layout)},
        "top_units": {"constraint": adaprox.top_units(0.5, layout)},
        "l1": {"penalty": adaprox.l1(1e-4, center="init", mask=layout.kernels)},
    }
    names = list(terms)[: 1 if options.quick else None]
    optimizers = optax.adamw(RATE), *(adaprox.adamw(RATE, **terms[name]) for name in names)
    theirs, *ours = race(*map(training, optimizers), rounds=1 if options.quick else 31)
    show(
        f"A step of MiniLM on {BATCH} × {TOKENS} tokens, in {theirs * 1e3:.0f} ms by AdamW",
        ["adamw with", "over optax.adamw"],
        [(name, at_most(1.1, took / theirs)) for name, took in zip(names, ours, strict=True)],
    )
