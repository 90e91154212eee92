"""torchao's PARQ and its QAT, and PyTorch's learned scales, on the gradients of a JAX model.

PyTorch holds the weights and takes the steps. It has each kernel as a matrix of outputs by inputs.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import torch
from torchao.prototype.parq.optim import ProxHardQuant, ProxPARQ, QuantOptimizer
from torchao.prototype.parq.quant import TernaryUnifQuantizer, UnifQuantizer
from torchao.quantization.qat import IntxFakeQuantizeConfig, IntxFakeQuantizer

import adaprox

WEIGHT_DECAY = 1e-4  # Optax's default
BITS = {"4-bit": 4, "2-bit": 2, "2-bit-no-zero": 2, "ternary": 0}  # as PARQ counts them
CODES = {"4-bit": (-8, 7), "2-bit": (-2, 1), "ternary": (-1, 1)}


class Peer:
    """AdamW on the leaves. A subclass says which kernels the model sees."""

    def __init__(self, name: str, steps: int, kernels: list[Any], others: list[Any]) -> None:
        self.name, self.steps, self.kernels = name, steps, kernels
        rounded: dict[str, Any] = {"params": kernels, "quant_bits": BITS[name]}
        groups = [rounded, {"params": others}]
        self.optimizer: Any = torch.optim.AdamW(groups, weight_decay=WEIGHT_DECAY, fused=True)
        self.prepare()

    def prepare(self) -> None:
        pass

    def used(self) -> list[Any]:
        return self.kernels


class Parq(Peer):
    """Jin and others, 2025. It anneals from a tenth of the run to nine tenths."""

    def prepare(self) -> None:
        self.wrap(ProxPARQ(self.steps // 10, self.steps * 9 // 10))

    def wrap(self, step: Any) -> None:
        levels = TernaryUnifQuantizer() if self.name == "ternary" else UnifQuantizer()
        self.optimizer = QuantOptimizer(self.optimizer, levels, step, quant_per_channel=True)


class Qat(Parq):
    """Its fake quantisers have no three levels, so there it is PARQ's straight-through mode."""

    def prepare(self) -> None:
        self.fake: Callable[[Any], Any] = lambda x: x
        if self.name == "ternary":
            return self.wrap(ProxHardQuant())
        dtype = getattr(torch, f"int{BITS[self.name]}")
        config = IntxFakeQuantizeConfig(dtype, "per_channel", is_symmetric=self.name == "4-bit")
        self.fake = IntxFakeQuantizer(config)

    def used(self) -> list[Any]:
        return list(map(self.fake, self.kernels))


class Lsq(Peer):
    """Esser and others, 2020. It learns the scales' logarithms, which suit Adam's one rate."""

    def prepare(self) -> None:
        reach = 2 / math.sqrt(CODES[self.name][1])
        self.logs = [
            (reach * x.detach().abs().mean(1)).log().requires_grad_() for x in self.kernels
        ]
        self.optimizer.add_param_group({"params": self.logs, "weight_decay": 0})

    def used(self) -> list[Any]:
        fake = torch._fake_quantize_learnable_per_channel_affine
        pairs = zip(self.kernels, self.logs, strict=True)
        return [fake(x, s.exp(), torch.zeros_like(s), 0, *CODES[self.name]) for x, s in pairs]


PEERS = {"PARQ": Parq, "QAT": Qat, "LSQ": Lsq}


def train(
    peer: Callable[[list[Any], list[Any]], Peer],
    start: Any,
    layout: adaprox.Layout,
    gradients: Iterable[tuple[float, Callable[[Any], Any]]],
) -> Any:
    """`gradients` has each step's learning rate, and its gradient as a function of the weights."""
    forms, structure = jax.tree.flatten(layout.like(start))
    orders = [(*x.outputs, *x.inputs) if x.role == "kernel" else () for x in forms]

    def to_torch(tree: Any) -> list[Any]:
        arrays = zip(map(np.array, jax.tree.leaves(tree)), forms, orders, strict=True)
        return [
            torch.from_numpy(
                x.transpose(at).reshape(-1, y.size_of(y.inputs)) if at else x
            ).contiguous()
            for x, y, at in arrays
        ]

    def to_jax(tensors: list[Any]) -> Any:
        arrays = zip((x.detach().numpy() for x in tensors), forms, orders, strict=True)
        leaves = [
            np.array(x.reshape([y.shape[a] for a in at]).transpose(np.argsort(at)) if at else x)
            for x, y, at in arrays
        ]
        return jax.tree.unflatten(structure, leaves)

    leaves = [x.requires_grad_() for x in to_torch(start)]
    kernels = [x for x, at in zip(leaves, orders, strict=True) if at]
    trained = peer(kernels, [x for x, at in zip(leaves, orders, strict=True) if not at])

    def model() -> list[Any]:
        used = iter(trained.used())
        return [next(used) if at else x for x, at in zip(leaves, orders, strict=True)]

    for rate, gradient_at in gradients:
        for group in trained.optimizer.param_groups:
            group["lr"] = rate
        trained.optimizer.zero_grad()
        tensors = model()
        torch.autograd.backward(tensors, to_torch(gradient_at(to_jax(tensors))))
        trained.optimizer.step()
    return to_jax(model())
