"""Sweeps of linear models, from a config file or from arrays."""

from adaprox.runner.data import from_arrays
from adaprox.runner.errors import InputError
from adaprox.runner.model import LinearModel, load_model
from adaprox.runner.results import Results
from adaprox.runner.sweep import run

__all__ = ["InputError", "LinearModel", "Results", "from_arrays", "load_model", "run"]
