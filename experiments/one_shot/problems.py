"""Trained models to compress, each with its calibration batches and its score."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from adaprox.data import DataConfig, load
from experiments import gpt2, minilm, minilm_pruning, resnet_pruning

cross_entropy = optax.softmax_cross_entropy_with_integer_labels


class Problem(NamedTuple):
    logits: Callable[[Any, Any], jax.Array]
    params: Any
    mask: str  # of the kernels to compress
    batches: list[tuple[Any, Any]]  # inputs and labels
    scored: list[tuple[Any, Any]]

    def loss(self, params: Any, batch: tuple[Any, Any]) -> jax.Array:
        return cross_entropy(self.logits(params, batch[0]), batch[1]).mean()


def in_batches(inputs: Any, labels: Any, size: int) -> list[tuple[Any, Any]]:
    cuts = range(size, len(labels), size)
    return list(zip(np.split(inputs, cuts), np.split(labels, cuts), strict=True))


def distilgpt2(tuning: bool) -> Problem:
    """Settings are chosen on the last third of the validation text, which calibrates nothing."""
    calibration, held_out = np.split(rows := gpt2.wikitext("valid"), [len(rows) * 2 // 3])
    parts = (
        gpt2.spread(calibration, 48),
        gpt2.spread(held_out if tuning else gpt2.wikitext("test"), 16),
    )
    batches, scored = ([(x[:, :-1], x[:, 1:]) for x in part] for part in parts)
    return Problem(gpt2.logits, gpt2.pretrained(), "blocks", batches, scored)


def tuned_minilm(tuning: bool) -> Problem:
    train, validation, test = minilm_pruning.load_texts(None)
    tuner = minilm_pruning.FineTuner(minilm.LAYERS, 150, train)
    params = {"tables": tuner.tables, "tuned": tuner.train(minilm_pruning.dense, 1e-4, 1.0)}
    return Problem(
        lambda params, tokens: tuner.scores(params["tuned"], params["tables"], tokens),
        params,
        "layer_",
        in_batches(*train.take(slice(512)), 64),
        in_batches(*(validation if tuning else test), 96),
    )


def resnet(tuning: bool, steps: int = 1000) -> Problem:
    """The first convolution, with its one input channel, and the last layer are left dense."""
    mnist = load(DataConfig.model_validate({"name": "mnist"}))
    assert mnist.test is not None
    model, optimizer = resnet_pruning.methods(steps, mnist.train.features[:1])["dense"]
    params = resnet_pruning.trainer(model, optimizer, mnist.train, steps)(0)
    parts = (
        mnist.train.take(slice(512)),
        mnist.train.take(slice(-5000, None)) if tuning else mnist.test,
    )
    batches, scored = (in_batches(x.features, x.targets, 128) for x in parts)
    return Problem(model.apply, params, r"Conv_[1-9]", batches, scored)  # type: ignore[arg-type]
