"""An MLP on MNIST, as a task. As a script, it cuts the dead units out of a run's network."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import nnx

import adaprox
from adaprox.data import DataConfig, load
from adaprox.runner import Task, load_weights

PIXELS, CLASSES = 784, 10


class MLP(nnx.Module):
    def __init__(self, units: int, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.Linear(PIXELS, units, rngs=rngs)
        self.output = nnx.Linear(units, CLASSES, rngs=rngs)

    def __call__(self, pixels: Any) -> jax.Array:
        return self.output(nnx.relu(self.hidden(pixels)))

    def live_units(self) -> jax.Array:
        return jnp.any(self.hidden.kernel[...] != 0, axis=0)


def loss(model: MLP, batch: Any) -> jax.Array:
    pixels, digits = batch
    return optax.softmax_cross_entropy_with_integer_labels(model(pixels), digits).mean()


def metrics(model: MLP, batch: Any) -> dict[str, jax.Array]:
    pixels, digits = batch
    return {
        "accuracy": jnp.mean(model(pixels).argmax(-1) == digits),
        "dead": jnp.sum(~model.live_units()),
        "small": jnp.sum(jnp.linalg.norm(model.hidden.kernel[...], axis=0) < 0.01),
    }


mnist = load(DataConfig.model_validate({"name": "mnist"}))
assert mnist.test is not None
splits = mnist.train.take(slice(50_000)), mnist.train.take(slice(50_000, None)), mnist.test
train, validation, test = ((split.features, split.targets.astype(int)) for split in splits)
task = Task(lambda key: MLP(256, nnx.Rngs(key)), loss, train, validation, test, metrics)


def with_constants_folded(model: MLP) -> MLP:
    """A unit with no inputs sends a constant. Once that is in the bias, nothing need read it."""
    folded: Any = nnx.clone(model)
    live = model.live_units()
    constants = jnp.where(live, 0, nnx.relu(folded.hidden.bias[...]))
    folded.output.bias[...] += constants @ model.output.kernel[...]
    folded.output.kernel[...] *= live[:, None]
    return folded


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", help="the run's folder")
    whole = load_weights(parser.parse_args().run, task)
    small_apply, small = adaprox.shrink(MLP.__call__, with_constants_folded(whole), test[0])
    before, after = whole(test[0]), small_apply(small, test[0])
    print(
        f"shrunk to {small.hidden.bias.size} units: "
        f"{jnp.sum(before.argmax(-1) != after.argmax(-1))} predictions change, "
        f"and logits by at most {abs(before - after).max():.1e}"
    )
