"""The config of a sweep over linear models."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from adaprox.linear.algorithm_keys import AlgorithmConfig
from adaprox.linear.config_keys import LinearKeys
from adaprox.runner.config.loading import load_config
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.outputs import PlotName

# A run's fingerprint is of its config's text, so this order is part of the stored format.
KEY_ORDER = """data loss algorithms seeds bias shuffle batch_size passes train_fraction pairs stream
    shuffle_buffer validation tune_on select_for_each plots cpu_kernel memory_gb
    checkpoint_seconds"""


class Config(LinearKeys, SweepKeys):
    """A sweep over linear models."""

    algorithms: Annotated[tuple[AlgorithmConfig, ...], Field(min_length=1)]
    plots: tuple[PlotName, ...] = ("learning_curves",)

    @model_validator(mode="after")
    def _passes_can_be_compared(self) -> Self:
        if self.best_pass and (not self.validation or self.refit or self.average_passes):
            raise ValueError("best_pass needs validation, and takes no refit or average_passes")
        return self

    @model_serializer(mode="wrap")
    def _in_order(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        values = dump(self)
        return {key: values[key] for key in KEY_ORDER.split() if key in values} | values

    @classmethod
    def hint_for(cls, name: str) -> str | None:
        from adaprox.algorithms.by_name.factories import FACTORIES  # it loads JAX

        return (
            f"{name} trains your own model, which --task FILE.py gives"
            if name in FACTORIES
            else None
        )


def read_config(source: str | Path | Mapping[str, Any], overrides: Iterable[str] = ()) -> Config:
    return load_config(Config, source, overrides)
