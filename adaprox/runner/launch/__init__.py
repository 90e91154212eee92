"""Starts a sweep. In the runner, only this folder names a kind of task."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from adaprox.core.errors import InputError
from adaprox.data.examples import Dataset
from adaprox.runner.config.loading import load_config
from adaprox.runner.launch.linear_config import read_config
from adaprox.runner.launch.pipeline import sweep
from adaprox.runner.results import Results

if TYPE_CHECKING:
    from adaprox.tasks.task import Task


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

    Examples:
        >>> from adaprox.runner import from_arrays, run
        >>> data = from_arrays([[1.0], [-1.0]] * 9, ["up", "down"] * 9)
        >>> config = {"algorithms": [{"name": "adagrad", "learning_rate": [0.1, 1]}], "plots": []}
        >>> run(config, data, overrides=["loss=logistic"]).model.loss
        'logistic'
    """
    if task is not None and data is not None:
        raise InputError("give data or a task, not both")
    given = data if task is None else task
    if given is not None and not isinstance(given, Dataset):
        from adaprox.runner.launch.task_config import TaskConfig  # it loads JAX

        keys = load_config(TaskConfig, config, overrides)
        return sweep(keys, keys.sweep_task(given), out, overwrite, verbose)
    checked = read_config(config, overrides)
    return sweep(checked, checked.sweep_task(given), out, overwrite, verbose)
