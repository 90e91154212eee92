"""A family of parameter trees, each with a model that reads it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

WORDS = 8192


class Tree(NamedTuple):
    drawn: Callable[[np.random.Generator, float], Any]  # normal weights of this scale
    apply: Callable[[Any, Any], jax.Array]
    x: np.ndarray
    inputs: tuple[int, ...]  # the axes of its kernels' inputs

    def kernels(self, params: Any) -> Any:
        """A mask. Where the layers are not stacked, it has the embedding table too."""
        return jax.tree.map(lambda x: x.ndim == self.inputs[-1] + 2, params)


def _normal(rng: np.random.Generator, scale: float, *shape: int) -> jax.Array:
    return jax.numpy.asarray(scale * rng.standard_normal(shape, np.float32))


def transformer(rng: np.random.Generator, scale: float, layers: int, width: int) -> dict[str, Any]:
    normal = functools.partial(_normal, rng, scale)

    def layer() -> dict[str, Any]:
        sides = {"qkv": (1, 3), "out": (1, 1), "up": (1, 4), "down": (4, 1)}
        return {
            name: {"kernel": normal(i * width, o * width), "bias": normal(o * width)}
            for name, (i, o) in sides.items()
        } | {name: {"scale": normal(width), "bias": normal(width)} for name in ("norm1", "norm2")}

    words = min(width * 128 // 3, WORDS)
    return {"embedding": normal(words, width), "layers": [layer() for _ in range(layers)]}


def stacked(params: Any) -> Any:
    return params | {"layers": jax.tree.map(lambda *x: jax.numpy.stack(x), *params["layers"])}


def through_transformer(params: Any, tokens: jax.Array) -> jax.Array:
    """It uses the tree as a transformer does, but for the attention itself."""

    def layer(x: jax.Array, p: Any) -> tuple[jax.Array, None]:
        x += sum(jax.numpy.split(x @ p["qkv"]["kernel"], 3, -1)) @ p["out"]["kernel"]
        return x + x @ p["up"]["kernel"] @ p["down"]["kernel"], None

    x, layers = params["embedding"][tokens], params["layers"]
    if isinstance(layers, list):
        x = functools.reduce(lambda x, p: layer(x, p)[0], layers, x)
    else:
        x, _ = jax.lax.scan(layer, x, layers)
    return jax.nn.standardize(x) @ params["embedding"].T


def resnet(rng: np.random.Generator, scale: float) -> list[dict[str, Any]]:
    """The convolutions of ResNet-18's blocks, each with its batch norm."""
    normal, widths = functools.partial(_normal, rng, scale), np.repeat([64, 128, 256, 512], 4)
    return [
        {"kernel": normal(3, 3, i, o), "scale": normal(o), "bias": normal(o)}
        for i, o in zip([64, *widths], widths, strict=False)
    ]


def through_resnet(params: Any, x: jax.Array) -> jax.Array:
    for p in params:
        axes = "NHWC", "HWIO", "NHWC"
        x = jax.lax.conv_general_dilated(x, p["kernel"], (1, 1), "SAME", dimension_numbers=axes)
        x = x * p["scale"] + p["bias"]
    return x


def looped(layers: int, width: int) -> Tree:
    drawn = functools.partial(transformer, layers=layers, width=width)
    return Tree(drawn, through_transformer, np.zeros(1, int), (0,))


def scanned(layers: int, width: int) -> Tree:
    own = looped(layers, width)
    return own._replace(drawn=lambda rng, scale: stacked(own.drawn(rng, scale)), inputs=(1,))


TREES = {
    "192": looped(12, 192),
    "256": looped(12, 256),
    "768": looped(2, 768),
    "1,024": looped(2, 1024),
    "256, scanned": scanned(12, 256),
    "1,024, scanned": scanned(2, 1024),
    "ResNet": Tree(resnet, through_resnet, np.zeros((1, 4, 4, 64), np.float32), (0, 1, 2)),
}
