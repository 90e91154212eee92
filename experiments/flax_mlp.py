"""Train an MLP on MNIST with a penalty that removes hidden units, then cut them out."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from rich.console import Console
from rich.table import Table

import adaprox
from adaprox.data import DataConfig, Examples, load

PIXELS, CLASSES, BATCH = 784, 10, 100
ACCUMULATOR = 0.1  # Optax's default, so that with no penalty all three methods take the same steps
ALLOWED_LOSS = 0.005  # of validation accuracy, for the sake of a smaller network


class MLP(nnx.Module):
    def __init__(self, units: int, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.Linear(PIXELS, units, rngs=rngs)
        self.output = nnx.Linear(units, CLASSES, rngs=rngs)

    def __call__(self, pixels: Any) -> jax.Array:
        return self.output(nnx.relu(self.hidden(pixels)))

    def live_units(self) -> np.ndarray:
        return np.any(self.hidden.kernel[...] != 0, axis=0)


def cut_down(model: MLP) -> MLP:
    """The same function, without the units whose incoming weights are all 0."""
    live, weights = model.live_units(), nnx.to_pure_dict(nnx.state(model))
    hidden, output = weights["hidden"], weights["output"]
    # A unit with no inputs still sends a constant.
    constant = nnx.relu(hidden["bias"][~live]) @ output["kernel"][~live]
    kept = {
        "hidden": {"kernel": hidden["kernel"][:, live], "bias": hidden["bias"][live]},
        "output": {"kernel": output["kernel"][live], "bias": output["bias"] + constant},
    }
    small = MLP(int(live.sum()), nnx.Rngs(0))
    nnx.update(small, kept)
    return small


class Method(NamedTuple):
    optimizer: optax.GradientTransformation
    strength_in_loss: float = 0.0


def unpenalised(rate: float) -> Method:
    return Method(optax.adagrad(rate, ACCUMULATOR))


def penalty_in_loss(rate: float, strength: float) -> Method:
    return Method(optax.adagrad(rate, ACCUMULATOR), strength)


def proximal(rate: float, strength: float) -> Method:
    def hidden_kernel(params: nnx.State) -> nnx.State:
        return jax.tree.map_with_path(
            lambda path, x: path[0].key == "hidden" and x.ndim == 2, params
        )

    units = adaprox.group_l2(strength, axis=0, mask=hidden_kernel)
    return Method(adaprox.ftrl_proximal(rate, penalty=units, initial_accumulator_value=ACCUMULATOR))


@nnx.jit(static_argnames="strength")
def train_step(
    model: MLP, optimizer: nnx.Optimizer, pixels: Any, digits: Any, strength: float
) -> None:
    def loss(model: MLP) -> jax.Array:
        fit = optax.softmax_cross_entropy_with_integer_labels(model(pixels), digits).mean()
        if not strength:
            return fit
        return fit + strength * optax.safe_norm(model.hidden.kernel[...], 0.0, axis=0).sum()

    optimizer.update(model, nnx.grad(loss)(model))


@dataclass(frozen=True)
class Trainer:
    examples: Examples
    units: int
    epochs: int

    def __call__(self, method: Method, seed: int = 0) -> MLP:
        model = MLP(self.units, nnx.Rngs(seed))
        optimizer = nnx.Optimizer(model, method.optimizer, wrt=nnx.Param)
        rng = np.random.default_rng(seed)
        for _ in range(self.epochs):
            order = rng.permutation(len(self.examples))
            for start in range(0, len(order), BATCH):
                batch = self.examples.take(order[start : start + BATCH])
                train_step(model, optimizer, batch.features, batch.targets, method.strength_in_loss)
        return model


def accuracy(model: MLP, examples: Examples) -> float:
    return float(jnp.mean(model(examples.features).argmax(-1) == examples.targets))


def choose_settings(
    train: Trainer, validation: Examples, rates: Sequence[float], strengths: Sequence[float]
) -> tuple[float, float]:
    """The best rate with no penalty, and the largest strength that costs little accuracy."""

    def score(name: str, method: Method) -> float:
        model = train(method)
        result = accuracy(model, validation)
        print(f"{name}: validation accuracy {result:.2%}, {model.live_units().sum()} units")
        return result

    best, rate = max((score(f"rate {r:g}", unpenalised(r)), r) for r in rates)
    losses = {s: best - score(f"strength {s:g}", proximal(rate, s)) for s in strengths}
    affordable = [strength for strength, loss in losses.items() if loss <= ALLOWED_LOSS]
    return rate, max(affordable, default=min(strengths))


def summary(models: Sequence[MLP], test: Examples) -> list[str]:
    """Each measure's mean over the seeds, and its range."""

    def spread(values: Sequence[float], form: str) -> str:
        return f"{np.mean(values):{form}} ({min(values):{form}} to {max(values):{form}})"

    kernels = [np.asarray(model.hidden.kernel[...]) for model in models]
    return [
        spread([100 * accuracy(model, test) for model in models], ".2f"),
        spread([100 * np.mean(kernel == 0) for kernel in kernels], ".1f"),
        spread([np.sum(~model.live_units()) for model in models], ".0f"),
        spread([np.sum(np.linalg.norm(kernel, axis=0) < 0.01) for kernel in kernels], ".0f"),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=256)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--examples", type=int, default=50_000, help="at most 50,000")
    parser.add_argument("--rates", type=float, nargs="+", default=[0.1, 0.3, 1.0])
    parser.add_argument("--strengths", type=float, nargs="+", default=[3e-4, 1e-3, 2e-3, 4e-3])
    options = parser.parse_args(arguments)

    data = load(DataConfig.model_validate({"name": "mnist"}))
    assert data.test is not None
    fitting, validation = data.train.take(slice(50_000)), data.train.take(slice(50_000, None))
    train = Trainer(fitting.take(slice(options.examples)), options.units, options.epochs)
    rate, strength = choose_settings(train, validation, options.rates, options.strengths)

    methods = {
        "optax.adagrad, no penalty": unpenalised(rate),
        "optax.adagrad, penalty in the loss": penalty_in_loss(rate, strength),
        "adaprox.ftrl_proximal": proximal(rate, strength),
    }
    columns = "test accuracy, %", "weights at 0, %", "units at 0", "units of norm < 0.01"
    table = Table("method", *columns, title=f"rate {rate:g}, strength {strength:g}")
    trained = {
        name: [train(m, seed) for seed in range(options.seeds)] for name, m in methods.items()
    }
    for name, models in trained.items():
        table.add_row(name, *summary(models, data.test))
    Console().print(table)

    for model in trained["adaprox.ftrl_proximal"]:
        small = cut_down(model)
        before, after = model(data.test.features), small(data.test.features)
        print(
            f"cut down to {small.hidden.out_features} units: "
            f"{jnp.sum(before.argmax(-1) != after.argmax(-1))} predictions change, "
            f"and logits by at most {abs(before - after).max():.1e}"
        )


if __name__ == "__main__":
    main()
