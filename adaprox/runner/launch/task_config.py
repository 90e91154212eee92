"""The config of a sweep over the user's own model."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from adaprox.core.errors import InputError
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.outputs import TaskPlotName
from adaprox.tasks.algorithm_keys import TaskEntry
from adaprox.tasks.config_keys import TaskKeys
from adaprox.tasks.sweep_task import ModelTask
from adaprox.tasks.task import Task


class TaskConfig(SweepKeys, TaskKeys):
    """A sweep over the user's own model."""

    algorithms: Annotated[tuple[TaskEntry, ...], Field(min_length=1)]
    plots: tuple[TaskPlotName, ...] = ("loss", "sparsity", "learning_rate")
    train_fraction: Annotated[tuple[float, ...], Field(exclude=True)] = (1.0,)

    @model_validator(mode="after")
    def _whole_passes(self) -> Self:
        if self.tune_on or self.train_fraction != (1.0,):
            raise ValueError("tune_on and train_fraction are for linear models")
        return self

    def sweep_task(self, task: Task) -> ModelTask:
        if not isinstance(task, Task):
            raise InputError(f"expected a Task, or what from_arrays gives, not {type(task)}")
        return ModelTask(task, self.only(TaskKeys), self.seeds, self.passes, self.best_pass)
