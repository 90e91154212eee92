"""Three pretrained models, each with inputs to calibrate on and inputs of another kind."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from skimage import color, data, transform

from experiments import minilm, resnet18
from experiments.llm.texts import wikipedia
from experiments.reuters_stories import single_topic_stories

BATCH = 16
MEAN, DEVIATION = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
PHOTOGRAPHS = "astronaut", "camera", "chelsea", "coffee", "rocket"
SPECIMENS = "cell", "coins", "hubble_deep_field", "immunohistochemistry", "page", "retina"
DISTILBERT_PARTS = {
    "query": "attention.q_lin",
    "key": "attention.k_lin",
    "value": "attention.v_lin",
    "out": "attention.out_lin",
    "attention_norm": "sa_layer_norm",
    "up": "ffn.lin1",
    "down": "ffn.lin2",
    "output_norm": "output_layer_norm",
}


class Sizes(NamedTuple):
    depth: int
    batches: int
    tokens: int
    pixels: int


class Problem(NamedTuple):
    apply: Callable[..., Any]
    params: Any
    batches: list[np.ndarray]
    other: np.ndarray

    def loss(self, params: Any, x: jax.Array) -> jax.Array:
        """There are no labels, so its gradient at each row's outputs is noise."""
        outputs = self.apply(params, x)
        return (outputs * jax.random.normal(jax.random.key(0), outputs.shape)).sum()


def _with_texts(encoder: minilm.Encoder, params: Any, sizes: Sizes) -> Problem:
    """Wikipedia's paragraphs calibrate, and Reuters' stories score."""
    news = single_topic_stories(8)[1].texts
    paragraphs = [line for line in wikipedia("valid").splitlines() if len(line) > 8 * sizes.tokens]
    tokens = minilm.tokenize(
        paragraphs[:: len(paragraphs) // (sizes.batches * BATCH)], sizes.tokens
    )
    own = np.split(tokens[: sizes.batches * BATCH], sizes.batches)
    return Problem(
        encoder.apply,
        {"params": params},
        own,
        minilm.tokenize(news[: len(own) * BATCH], sizes.tokens),
    )


def with_minilm(sizes: Sizes) -> Problem:
    return _with_texts(minilm.Encoder(sizes.depth), minilm.pretrained(sizes.depth), sizes)


def with_distilbert(sizes: Sizes) -> Problem:
    """It has MiniLM's vocabulary and, at twice the width, its layers."""
    stored = load_file(hf_hub_download("distilbert/distilbert-base-uncased", "model.safetensors"))
    stored = {name.removeprefix("distilbert."): x for name, x in stored.items()}
    params = minilm.from_checkpoint(stored, "transformer", DISTILBERT_PARTS, sizes.depth)
    return _with_texts(minilm.Encoder(sizes.depth, 12, 3072, 768, 64), params, sizes)


def with_resnet(sizes: Sizes) -> Problem:
    """Crops of scikit-image's photographs calibrate, and those of its specimens score."""
    own, other = (
        _crops(names, sizes.batches * BATCH, sizes.pixels) for names in (PHOTOGRAPHS, SPECIMENS)
    )
    return Problem(
        resnet18.logits,
        resnet18.pretrained(min(sizes.depth, 4)),
        np.split(own, sizes.batches),
        other,
    )


def _crops(names: tuple[str, ...], count: int, pixels: int) -> np.ndarray:
    rng, images = np.random.default_rng(0), [getattr(data, name)() for name in names]

    def crop(image: np.ndarray) -> np.ndarray:
        side = int(min(image.shape[:2]) * rng.uniform(0.3, 1))
        top, left = (rng.integers(n - side + 1) for n in image.shape[:2])
        square = image[top : top + side, left : left + side]
        square = transform.resize(
            square if square.ndim == 3 else color.gray2rgb(square), (pixels,) * 2
        )
        return ((square - MEAN) / DEVIATION).transpose(2, 0, 1)

    return np.array([crop(images[i % len(images)]) for i in range(count)], np.float32)


PROBLEMS = {"minilm": with_minilm, "distilbert": with_distilbert, "resnet18": with_resnet}
