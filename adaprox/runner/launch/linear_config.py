"""The config of a sweep over linear models."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from adaprox.linear.algorithm_keys import AlgorithmConfig
from adaprox.linear.config_keys import LinearKeys
from adaprox.linear.sweep_task import LinearTask
from adaprox.runner.config.loading import load_config
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.outputs import PlotName


class Config(SweepKeys, LinearKeys):
    """A sweep over linear models."""

    on_other_names = " (adam and others for your own model need --task FILE.py)"

    algorithms: Annotated[tuple[AlgorithmConfig, ...], Field(min_length=1)]
    plots: tuple[PlotName, ...] = ("learning_curves",)

    @model_validator(mode="after")
    def _check_the_search(self) -> Self:
        if self.best_pass and (not self.validation or self.refit or self.average_passes):
            raise ValueError("best_pass needs validation, and takes no refit or average_passes")
        if self.folds and self.tune_on:
            raise ValueError("give folds or tune_on, not both")
        return self

    @property
    def training_keys(self) -> dict[str, Any]:
        """Those that say how to train. The rest say how a setting is chosen."""
        passes = {"passes", "average_passes", "pairs", "batch_size", "shuffle"}
        return self.model_dump(include={"task", "bias", "class_weights", *passes})

    def relative_to(self, folder: Path) -> Self:
        data = self.data and self.data.relative_to(folder)
        start = self.start_from and (folder / self.start_from.expanduser()).absolute()
        return self.model_copy(update={"data": data, "start_from": start})

    def sweep_task(self, *given: Any) -> LinearTask:
        """`given` are the arguments of `LinearTask` that follow its keys."""
        return LinearTask(self.only(LinearKeys), *given)


def read_config(source: str | Path | Mapping[str, Any], overrides: Iterable[str] = ()) -> Config:
    return load_config(Config, source, overrides)
