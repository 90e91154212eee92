"""Sweeps from a config: over your own JAX model, or over linear models."""

from adaprox.core.errors import InputError
from adaprox.data.dataset import from_arrays
from adaprox.linear.model import LinearModel, load_model
from adaprox.runner.launch import run
from adaprox.runner.results import Results
from adaprox.tasks.saved_weights import load_weights
from adaprox.tasks.task import Task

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
