"""ResNet-18, fine-tuned on MNIST. PyTorch does all the tuning."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
import torch
from torch import nn

import adaprox
from adaprox.data import DataConfig, load
from experiments import resnet18
from experiments.units.torch_pruning_peer import CRITERIA, halve

BATCH, CALIBRATION, RATES = 64, 32, (1e-3, 3e-3)


class Block(nn.Module):
    def __init__(self, inputs: int, inner: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.conv1, self.bn1 = (
            nn.Conv2d(inputs, inner, 3, stride, 1, bias=False),
            nn.BatchNorm2d(inner),
        )
        self.conv2, self.bn2 = (
            nn.Conv2d(inner, outputs, 3, 1, 1, bias=False),
            nn.BatchNorm2d(outputs),
        )
        shortcut = nn.Conv2d(inputs, outputs, 1, 2, bias=False), nn.BatchNorm2d(outputs)
        self.downsample = nn.Sequential(*shortcut if stride == 2 else ())

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (self.downsample(x) + self.bn2(self.conv2(self.bn1(self.conv1(x)).relu()))).relu()


class ResNet(nn.Module):
    """With these weights, and of their widths."""

    def __init__(self, weights: dict[str, Any]) -> None:
        super().__init__()
        width = len(weights["conv1.weight"])
        self.conv1, self.bn1 = nn.Conv2d(3, width, 7, 2, 3, bias=False), nn.BatchNorm2d(width)
        self.stages = sorted({name[:6] for name in weights if name.startswith("layer")})
        for stage in self.stages:
            self.add_module(stage, blocks := nn.Sequential())
            for block in f"{stage}.0", f"{stage}.1":
                outputs, inner = weights[f"{block}.conv2.weight"].shape[:2]
                stride = 1 + (f"{block}.downsample.0.weight" in weights)
                blocks.append(Block(width, inner, width := outputs, stride))
        self.fc = nn.Linear(width, len(weights["fc.bias"]))
        self.load_state_dict({name: torch.tensor(np.asarray(x)) for name, x in weights.items()})

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = nn.functional.max_pool2d(self.bn1(self.conv1(x)).relu(), 3, 2, 1)
        for stage in self.stages:
            x = self.get_submodule(stage)(x)
        return self.fc(x.mean((2, 3)))

    def weights(self) -> dict[str, Any]:
        return {name: jnp.array(x) for name, x in self.state_dict().items() if x.ndim}


class OnResNet:
    rates = RATES

    def __init__(self, depth: int, steps: int, scored: int | None) -> None:
        mnist = load(DataConfig.model_validate({"name": "mnist"}))
        assert mnist.test is not None

        def images(rows: Any) -> tuple[np.ndarray, np.ndarray]:
            pixels = np.float32(rows.features).reshape(-1, 1, 28, 28).repeat(3, 1)
            return pixels, np.asarray(rows.targets).astype(int)

        starts = range(0, 2 * steps * BATCH, BATCH)
        batches = [images(mnist.train.take(slice(i, i + BATCH))) for i in starts]
        self._batches, self._calibration = batches[steps:], batches[:steps][:CALIBRATION]
        self.validation = images(mnist.train.take(slice(-(scored or 5000), None)))
        self.test = images(mnist.test.take(slice(scored)))
        start = resnet18.pretrained(min(depth, resnet18.STAGES))
        head = {name: 0 * start[name][:10] for name in ("fc.weight", "fc.bias")}
        self.dense = self.tuned(start | head, RATES[1], batches)

    def halves(self) -> Iterator[tuple[str, Any]]:
        def loss(params: Any, batch: Any) -> Any:
            scores = resnet18.logits(params, batch[0])
            return optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()

        x = self._calibration[0][0]
        half = adaprox.top_units(0.5, adaprox.layout(resnet18.logits, self.dense, x))
        pruned = adaprox.compress(loss, self.dense, self._calibration, half, progress=False)
        yield "adaprox", adaprox.shrink(resnet18.logits, pruned, x)[1]
        for criterion in CRITERIA:
            halve(
                model := ResNet(self.dense), criterion, self._calibration, ignored_layers=[model.fc]
            )
            yield f"Torch-Pruning, {criterion}", model.weights()

    def tuned(self, weights: Any, rate: float, batches: Any = None) -> Any:
        model, batches = ResNet(weights).train(), batches or self._batches
        optimizer = torch.optim.AdamW(model.parameters(), fused=True)
        for step, (x, y) in enumerate(batches):
            optimizer.param_groups[0]["lr"] = rate * np.interp(
                step / len(batches), [-0.01, 0.1, 1], [0, 1, 0]
            )
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(torch.tensor(x)), torch.tensor(y)).backward()
            optimizer.step()
        return model.weights()

    def accuracy(self, weights: Any, rows: Any) -> float:
        model = ResNet(weights).eval()
        with torch.no_grad():
            scores = torch.cat([model(x) for x in torch.tensor(rows[0]).split(500)])
        return float(np.mean(scores.argmax(1).numpy() == rows[1]))
