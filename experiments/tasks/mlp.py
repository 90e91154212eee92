"""An MLP on MNIST, as a task. As a script, it cuts the dead units out of a run's network."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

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


def cut_down(model: MLP) -> MLP:
    """The same function, without the units whose incoming weights are all 0."""
    live, weights = np.asarray(model.live_units()), nnx.to_pure_dict(nnx.state(model))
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", help="the run's folder")
    whole = load_weights(parser.parse_args().run, task)
    small = cut_down(whole)
    before, after = whole(test[0]), small(test[0])
    print(
        f"cut down to {small.hidden.out_features} units: "
        f"{jnp.sum(before.argmax(-1) != after.argmax(-1))} predictions change, "
        f"and logits by at most {abs(before - after).max():.1e}"
    )
