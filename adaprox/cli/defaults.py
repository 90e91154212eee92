"""The sweep for a file that comes with no config."""

from pathlib import Path
from typing import Any


def default_config(file: Path, label: str | None) -> dict[str, Any]:
    """Sparse models with probabilities, for any kind of classes, with a quarter held out."""
    grid = {"learning_rate": [0.03, 0.1, 0.3, 1, 3], "penalty": {"l1": [1e-6, 1e-5, 1e-4]}}
    return {
        "data": {"train": file, "label": label, "holdout": 0.25},
        "loss": "logistic",
        "algorithms": [{"name": name, **grid} for name in ("ftrl_proximal", "adagrad_da")],
    }
