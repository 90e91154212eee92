"""MiniLM, fine-tuned on Reuters' topics. JAX does all the tuning."""

import copy
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import torch
from torch import nn

import adaprox
from experiments import minilm
from experiments.minilm_pruning import FineTuner, Texts, dense, load_texts
from experiments.runtime.sessions import outputs
from experiments.units.torch_pruning_peer import CRITERIA, halve

CALIBRATION, RATES = 32, (1e-4, 3e-4)


def as_module(part: dict[str, Any]) -> nn.Module:
    weight = np.asarray(part["scale"] if "scale" in part else part["kernel"])
    module = (
        nn.Linear(*weight.shape) if weight.ndim == 2 else nn.LayerNorm(len(weight), minilm.EPSILON)
    )
    module.load_state_dict(
        {"weight": torch.tensor(weight.T), "bias": torch.tensor(np.asarray(part["bias"]))}
    )
    return module


def as_part(module: Any) -> dict[str, Any]:
    weight, bias = (jnp.array(x.detach().numpy().T) for x in (module.weight, module.bias))
    return {"kernel" if weight.ndim == 2 else "scale": weight, "bias": bias}


class Classifier(nn.Module):
    """`FineTuner.scores` in PyTorch."""

    def __init__(self, params: Any, tables: Any) -> None:
        super().__init__()
        encoder = dict(params["encoder"])
        self.words, self.places = (
            torch.tensor(np.asarray(tables[k]["embedding"])) for k in ("words", "places")
        )
        self.norm, self.head = as_module(encoder.pop("norm")), as_module(params["head"])
        self.layers: Any = nn.ModuleDict(
            {
                name: nn.ModuleDict({k: as_module(x) for k, x in layer.items()})
                for name, layer in encoder.items()
            }
        )

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        is_word = tokens != minilm.PADDING
        x = self.norm(self.words[tokens] + self.places[: tokens.shape[1]])
        for own in self.layers.values():
            parts = (
                part(x).unflatten(2, (-1, minilm.HEAD_SIZE))
                for part in (own.query, own.key, own.value)
            )
            query, key, value = (part.transpose(1, 2) for part in parts)
            heard = nn.functional.scaled_dot_product_attention(
                query, key, value, is_word[:, None, None]
            )
            x = own.attention_norm(x + own.out(heard.transpose(1, 2).flatten(2)))
            x = own.output_norm(x + own.down(nn.functional.gelu(own.up(x))))
        return self.head((x * is_word[..., None]).sum(1) / is_word.sum(1, keepdim=True))

    def params(self) -> Any:
        layers = {
            name: {k: as_part(x) for k, x in own.items()} for name, own in self.layers.items()
        }
        return {"encoder": layers | {"norm": as_part(self.norm)}, "head": as_part(self.head)}


class OnMiniLM:
    rates = RATES

    def __init__(self, depth: int, steps: int, scored: int | None) -> None:
        train, self.validation, self.test = load_texts(scored)
        self._tuner = FineTuner(depth, steps, train)
        self._calibration = self._tuner.batches[:CALIBRATION]
        self.dense = self._tuner.train(dense, RATES[1], 1.0)
        self._narrow: FineTuner | None = None

    def halves(self) -> Iterator[tuple[str, Any]]:
        tuner = self._tuner
        pruned = self._compressed(tuner, self.dense, adaprox.top_units(0.5, tuner.layout))
        yield "adaprox", adaprox.shrink(tuner.scores, pruned, tuner.tables, self.test.tokens[:2])[1]
        for criterion in CRITERIA:
            model = Classifier(self.dense, tuner.tables)
            layers = model.layers.values()
            halve(
                model,
                criterion,
                self._calibration,
                num_heads={
                    x: minilm.HEADS for own in layers for x in (own.query, own.key, own.value)
                },
                prune_num_heads=True,
                prune_head_dims=False,
                head_pruning_ratio=0.5,
                ignored_layers=[model.head, *(x for own in layers for x in (own.out, own.down))],
            )
            yield f"Torch-Pruning, {criterion}", model.params()

    def tuned(self, params: Any, rate: float) -> Any:
        tuner = copy.copy(self._tuner_of(params))
        tuner.start = params
        return tuner.train(dense, rate, 1.0)

    def accuracy(self, params: Any, texts: Texts) -> float:
        return self._tuner_of(params).accuracy(params, texts)

    def print_exports(self, small: Any) -> None:
        """The small model in int8 and in ONNX Runtime, beside the dense one."""
        narrow, x = self._tuner_of(small), self._calibration[0].tokens
        codes = self._compressed(narrow, small, adaprox.quantized(format="int8"), encode=True)

        def exported(tuner: FineTuner, params: Any, **options: Any) -> Any:
            return adaprox.to_onnx(
                lambda p, x: tuner.scores(p, tuner.tables, x), params, x, **options
            )

        files = {
            "dense": exported(self._tuner, self.dense),
            "half, int8": exported(narrow, codes),
            "half, int8, by rows": exported(narrow, codes, activations="rows"),
        }
        for name, file in files.items():
            right = np.mean(outputs(file, self.test.tokens).argmax(1) == self.test.topics)
            print(f"{name}: test accuracy {right:.2%} in ONNX Runtime")

    def _tuner_of(self, params: Any) -> FineTuner:
        """All the small models share one, and so compile once."""
        if params is self.dense:
            return self._tuner
        self._narrow = self._narrow or self._tuner.narrowed_to(params)
        return self._narrow

    def _compressed(self, tuner: FineTuner, params: Any, constraint: Any, **options: Any) -> Any:
        def loss(params: Any, batch: Texts) -> jax.Array:
            scores = tuner.scores(params, tuner.tables, batch.tokens)
            return optax.softmax_cross_entropy_with_integer_labels(scores, batch.topics).mean()

        return adaprox.compress(
            loss, params, self._calibration, constraint, progress=False, **options
        )
