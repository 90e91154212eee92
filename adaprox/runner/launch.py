"""Starts a sweep. It is the one place in the runner that names a kind of task."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import SerializerFunctionWrapHandler, model_serializer

from adaprox.data.dataset import Dataset
from adaprox.linear.linear_keys import LinearKeys
from adaprox.linear.model import LinearModel
from adaprox.linear.sweep_task import LinearTask
from adaprox.runner.config.loading import load_config
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.results import Results
from adaprox.runner.sweep import sweep

# A run's fingerprint is of its config's text, so this order is part of the stored format.
KEY_ORDER = """data loss algorithms seeds bias shuffle batch_size passes train_fraction pairs stream
    shuffle_buffer validation tune_on select_for_each plots cpu_kernel memory_gb
    checkpoint_seconds"""


class Config(LinearKeys, SweepKeys):
    """A sweep over linear models."""

    @model_serializer(mode="wrap")
    def _in_order(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        values = dump(self)
        return {key: values[key] for key in KEY_ORDER.split() if key in values} | values


def read_config(source: str | Path | Mapping[str, Any], overrides: Iterable[str] = ()) -> Config:
    return load_config(Config, source, overrides)


def run(
    config: str | Path | Mapping[str, Any],
    data: Dataset | None = None,
    *,
    out: str | Path | None = None,
    overrides: Iterable[str] = (),
    overwrite: bool = False,
    verbose: bool = False,
) -> Results[LinearModel]:
    """Run a sweep.

    Args:
        config: a YAML file, `"quickstart"`, or a mapping with the same keys.
        data: what `from_arrays` gives, in place of the config's `data:`.
        out: a folder for the results, the model and the checkpoints. By default, none.
        overrides: `KEY=VALUE` strings, as on the command line.
        overwrite: replace a different run in `out`.
        verbose: print what the command prints.
    """
    checked = read_config(config, overrides)
    return sweep(checked, LinearTask(checked, data), out, overwrite, verbose)
