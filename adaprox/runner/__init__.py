"""Sweeps of linear models, from a config file or from arrays."""

from adaprox.core.errors import InputError
from adaprox.data.dataset import from_arrays
from adaprox.linear.model import LinearModel, load_model
from adaprox.runner.launch import run
from adaprox.runner.results import Results

__all__ = ["InputError", "LinearModel", "Results", "from_arrays", "load_model", "run"]
