"""Starts a sweep. In the runner, only it and the configs name a kind of task."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from adaprox.core.errors import InputError
from adaprox.data.dataset import Dataset
from adaprox.linear.linear_keys import LinearKeys
from adaprox.linear.sweep_task import LinearTask
from adaprox.runner.config.algorithm_keys import AlgorithmConfig
from adaprox.runner.config.loading import load_config
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.outputs import PlotName
from adaprox.runner.results import Results
from adaprox.runner.sweep import sweep

if TYPE_CHECKING:
    from adaprox.tasks.task import Task

# A run's fingerprint is of its config's text, so this order is part of the stored format.
KEY_ORDER = """data loss algorithms seeds bias shuffle batch_size passes train_fraction pairs stream
    shuffle_buffer validation tune_on select_for_each plots cpu_kernel memory_gb
    checkpoint_seconds"""


class Config(LinearKeys, SweepKeys):
    """A sweep over linear models."""

    algorithms: Annotated[tuple[AlgorithmConfig, ...], Field(min_length=1)]
    plots: tuple[PlotName, ...] = ("learning_curves",)

    @model_serializer(mode="wrap")
    def _in_order(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        values = dump(self)
        return {key: values[key] for key in KEY_ORDER.split() if key in values} | values


def read_config(source: str | Path | Mapping[str, Any], overrides: Iterable[str] = ()) -> Config:
    return load_config(Config, source, overrides)


def run(
    config: str | Path | Mapping[str, Any],
    data: "Dataset | Task | None" = None,
    *,
    task: "Task | None" = None,
    out: str | Path | None = None,
    overrides: Iterable[str] = (),
    overwrite: bool = False,
    verbose: bool = False,
) -> Results[Any]:
    """Run a sweep.

    Args:
        config: a YAML file, or a mapping with the same keys. `"quickstart"` is a built-in sweep
            of linear models.
        data: a `Task`; or, for a linear model, what `from_arrays` gives in place of `data:`.
        task: a `Task`, by name.
        out: a folder for the results, the model and the checkpoints. By default, none.
        overrides: `KEY=VALUE` strings, as on the command line.
        overwrite: replace a different run in `out`.
        verbose: print what the command prints.
    """
    if task is not None and data is not None:
        raise InputError("give data or a task, not both")
    given = data if task is None else task
    if given is not None and not isinstance(given, Dataset):
        from adaprox.runner.config.task_config import TaskConfig  # it loads JAX

        keys = load_config(TaskConfig, config, overrides)
        return sweep(keys, keys.sweep_task(given), out, overwrite, verbose)
    checked = read_config(config, overrides)
    return sweep(checked, LinearTask(checked, given), out, overwrite, verbose)
