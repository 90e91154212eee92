"""Sweeps from a config: over your own JAX model, or over linear models."""

import importlib as _importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from adaprox.core.errors import InputError
    from adaprox.data.dataset import from_arrays
    from adaprox.linear.model import LinearModel, load_model
    from adaprox.runner.launch import run
    from adaprox.runner.results import Results
    from adaprox.tasks.saved_weights import load_weights
    from adaprox.tasks.task import Task
else:
    # Each is loaded at its first use, so that a stored linear model is served without JAX.
    _HOMES = {
        "InputError": "core.errors",
        "LinearModel": "linear.model",
        "Results": "runner.results",
        "Task": "tasks.task",
        "from_arrays": "data.dataset",
        "load_model": "linear.model",
        "load_weights": "tasks.saved_weights",
        "run": "runner.launch",
    }

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'adaprox.runner' has no attribute {name!r}")
        return getattr(_importlib.import_module(f"adaprox.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *_HOMES]


__all__ = [
    "InputError",
    "LinearModel",
    "Results",
    "Task",
    "from_arrays",
    "load_model",
    "load_weights",
    "run",
]
