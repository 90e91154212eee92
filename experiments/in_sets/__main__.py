"""Train in a set, beside torchao's PARQ and QAT, LSQ, SR-STE and gradual magnitude pruning.

The transformer trains on WikiText-2's validation text, less the last 66,000 characters, which
choose the rate. It is scored on a tenth of the test text. Each method takes the best of the same
learning rates. Budgets ramp from 10% to 70% of the run, and Muon's steps have AdamW's size.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adaprox
from experiments import minilm
from experiments.in_sets import problems
from experiments.in_sets.methods import (
    FEW_BITS,
    NOT_OFFERED,
    OPTIMIZERS,
    SETS,
    Optimizer,
    constraint_of,
    methods_for,
)

DEFAULTS: dict[str, dict[str, Any]] = {
    "least-squares": {"steps": 600, "rates": [0.01, 0.03, 0.1], "optimizers": ["adamw"]},
    "wikitext": {"steps": 1000, "rates": [0.003, 0.01, 0.03]},
    "minilm": {"steps": 60, "rates": [3e-4, 1e-3]},
}
Training = Callable[..., Any]  # from a seed and a learning rate to the trained weights


class Trainer:
    """The gradient is compiled once, and each method's step once for all its settings."""

    def __init__(self, problem: problems.Problem, steps: int, is_constant: bool = False) -> None:
        self.problem, self.steps, self.is_constant = problem, steps, is_constant
        self.gradient = jax.jit(jax.grad(lambda *x: problem.losses(*x).mean()))
        self.losses = jax.jit(problem.losses)

    def score(self, params: Any, rows: Any) -> float:
        starts = range(0, len(jax.tree.leaves(rows)[0]), 100)
        parts = (jax.tree.map(lambda x, at=at: x[at : at + 100], rows) for at in starts)
        return float(np.concatenate([self.losses(params, part) for part in parts]).mean())

    def schedule(self, peak: Any) -> optax.Schedule:
        """It rises for a tenth of the run, and then falls to 0 unless it is constant."""
        corners = jnp.array([-1, 0.1 * self.steps, self.steps]), jnp.array([0, 1, self.is_constant])
        return lambda count: peak * jnp.interp(count, *corners)

    def in_torch(self, peer: str, name: str, seed: int, peak: float) -> Any:
        from experiments.in_sets import torch_peers

        rates = np.asarray(self.schedule(peak)(jnp.arange(self.steps))).tolist()
        gradients = [lambda w, x=x: self.gradient(w, x) for x in self.problem.batches(seed)]
        build = functools.partial(torch_peers.PEERS[peer], name, self.steps)
        steps = zip(rates, gradients, strict=True)
        return torch_peers.train(build, self.problem.start(seed), self.problem.layout, steps)

    def with_optax(self, optimizer: str, wrap: Callable[[Optimizer], Optimizer]) -> Training:
        build, layout = OPTIMIZERS[optimizer], self.problem.layout
        return self.training(lambda rate: wrap(build(self.schedule(rate), layout)))

    def training(self, build: Callable[..., Optimizer]) -> Callable[..., Any]:
        """From a seed and the numbers that `build` takes, to the trained weights."""

        @functools.partial(jax.jit, donate_argnums=(0, 1))
        def step(params: Any, state: Any, gradients: Any, *numbers: float) -> Any:
            updates, state = build(*numbers).update(gradients, state, params)
            return optax.apply_updates(params, updates), state

        def train(seed: int, *numbers: float) -> Any:
            params = self.problem.start(seed)
            state = build(*numbers).init(params)
            for batch in self.problem.batches(seed):
                params, state = step(params, state, self.gradient(params, batch), *numbers)
            return params

        return train


def compare(trainer: Trainer, optimizer: str, name: str, options: argparse.Namespace) -> None:
    """Each method takes the rate with the least validation loss on the first seed."""
    problem = trainer.problem
    wraps = methods_for(name, problem.layout, options.steps)
    methods = {method: trainer.with_optax(optimizer, wrap) for method, wrap in wraps.items()}
    if name in FEW_BITS:
        dense, levels = dense_training(trainer, optimizer), constraint_of(name, problem.layout, 0)
        rounded = jax.jit(lambda params: adaprox.prox(params, 1.0, constraint=levels))
        methods["dense, then rounded"] = lambda *run: rounded(dense(*run))
        for peer in options.peers if optimizer == "adamw" else ():
            if (peer, name) not in NOT_OFFERED:
                methods[peer] = functools.partial(trainer.in_torch, peer, name)
    for method, train in methods.items():
        trained = [train(0, rate) for rate in options.rates]
        losses = [trainer.score(params, problem.validation) for params in trained]
        rate = options.rates[best := int(np.nanargmin(losses))]
        runs = [trained[best], *(train(seed, rate) for seed in range(1, options.seeds))]
        loss = np.array([trainer.score(params, problem.test) for params in runs])
        zeros = adaprox.sparsity(runs[0], layout=problem.layout).roles["kernel"].zero_share
        print(
            *(optimizer, name, method, f"test loss {loss.mean():.4f} ± {np.ptp(loss) / 2:.4f}"),
            *(f"zeros {zeros:.1%}", f"rate {rate:g}"),
            "validation " + " ".join(f"{each:.3f}" for each in losses),
            sep=" | ",
            flush=True,
        )


@functools.cache
def dense_training(trainer: Trainer, optimizer: str) -> Training:
    """Its runs serve every set."""
    return functools.cache(trainer.with_optax(optimizer, lambda optimizer: optimizer))


def try_latents(trainer: Trainer, optimizer: str, name: str, options: argparse.Namespace) -> None:
    """Validation losses with the default, with constants, and with `1 − c·η_t`."""
    problem = trainer.problem
    constraint = constraint_of(name, problem.layout, options.steps)

    def build(rate: Any, constant: Any = None, c: Any = 0.0) -> Optimizer:
        schedule = trainer.schedule(rate)
        return adaprox.proximal(
            OPTIMIZERS[optimizer](schedule, problem.layout),
            constraint=constraint,
            latent=None if constant is None else lambda t: constant - c * schedule(t),
        )

    train = trainer.training(build)
    tried: dict[str, tuple[float, ...]] = {"default": ()}
    tried |= {f"{x:g}": (x, 0.0) for x in options.latents}
    tried |= {f"1-{c:g}η": (1.0, c) for c in options.by_rate}
    for rate in options.rates:
        scores = (trainer.score(train(0, rate, *x), problem.validation) for x in tried.values())
        cells = (f"{label}: {score:.3f}" for label, score in zip(tried, scores, strict=True))
        print(optimizer, name, f"rate {rate:g}", *cells, sep=" | ", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=DEFAULTS)
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--constant", action="store_true", help="keep the rate after its warm-up")
    parser.add_argument("--peers", nargs="+", default=[], help="of PARQ, QAT and LSQ, in torchao")
    parser.add_argument("--rates", type=float, nargs="+")
    parser.add_argument("--layers", type=int, default=minilm.LAYERS, help="of MiniLM")
    parser.add_argument("--scored", type=int, help="score on only this many rows, at most 500")
    parser.add_argument("--latents", type=float, nargs="+", default=[], help="try these instead")
    parser.add_argument("--by-rate", type=float, nargs="+", default=[], help="and 1 - c·η")
    parser.set_defaults(**DEFAULTS[parser.parse_args(arguments).model])
    options = parser.parse_args(arguments)

    if options.model == "minilm":
        problem = problems.minilm(options.steps, options.scored, options.layers)
    elif options.model == "least-squares":
        problem = problems.least_squares(options.steps)
    else:
        problem = problems.wikitext(options.steps, options.scored)
    trainer = Trainer(problem, options.steps, options.constant)
    run = try_latents if options.latents or options.by_rate else compare
    for optimizer, name in itertools.product(options.optimizers, options.sets):
        run(trainer, optimizer, name, options)


if __name__ == "__main__":
    main()
