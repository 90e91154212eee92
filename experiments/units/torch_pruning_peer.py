"""Torch-Pruning (Fang and others, DepGraph, 2023), under each of three of its criteria."""

from collections.abc import Iterable
from typing import Any

import torch
import torch_pruning

CRITERIA = {
    "magnitude": torch_pruning.importance.GroupMagnitudeImportance,
    "Taylor": torch_pruning.importance.GroupTaylorImportance,
    "FPGM": torch_pruning.importance.FPGMImportance,
}


def halve(model: Any, criterion: str, batches: Iterable[Any], **settings: Any) -> None:
    """In place. Taylor's criterion reads the gradients that the batches leave."""
    tensors = [(torch.tensor(x), torch.tensor(y).long()) for x, y in batches]
    pruner = torch_pruning.pruner.BasePruner(
        model.eval(), tensors[0][0], CRITERIA[criterion](), pruning_ratio=0.5, **settings
    )
    for x, y in tensors if criterion == "Taylor" else ():
        torch.nn.functional.cross_entropy(model(x), y).backward()
    pruner.step()
