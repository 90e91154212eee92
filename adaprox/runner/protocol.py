"""All that a sweep knows of the task that it trains."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from adaprox.algorithms.by_name.entry import Entry
from adaprox.algorithms.by_name.family import Family, Numbers
from adaprox.core.scoring import Scoring
from adaprox.core.storage import Arrays

Model = TypeVar("Model")


class Trainer(Protocol):
    """Trains the settings of one family side by side."""

    description: str  # the path that it takes, for the user
    bytes_per_setting: int  # at its peak
    decomposes: bool  # whether a step factorises matrices
    runs_in_jax: bool  # and so on JAX's devices, where any other runs on the host's cores

    def start(self, numbers: Numbers, seed: int, part: int | None) -> Any:
        """The state before the first example: a pytree of arrays, which checkpoints store."""

    def advance(self, state: Any, numbers: Numbers, chunk: Any) -> tuple[Any, np.ndarray]:
        """Use up `state`. Also gives the errors, (examples, settings), with NaN for divergence."""

    def finish(self, state: Any, numbers: Numbers, part: int | None) -> Any:
        """The trained weights of all the settings."""

    def assess(self, trained: Any, part: int | None) -> tuple[Arrays, np.ndarray]:
        """Each setting's metrics, `nonzero_fraction` among them, and if its weights are finite."""

    def keep(self, trained: Any, setting: int) -> Arrays:
        """One setting's weights, as `Trainable.model` takes them."""


class Trainable(Protocol):
    """Rows, and a model to fit to them: what a scheduler needs."""

    to_save_memory: str  # the advice when one setting does not fit
    scoring: Scoring

    @property
    def rows(self) -> int:
        """The examples in a full pass."""

    @property
    def is_streamed(self) -> bool:
        """Whether each job reads the data for itself, on all of its host's cores."""

    @property
    def parts(self) -> Sequence[int | None]:
        """The parts of the model that are trained apart, or one None."""

    def chunks(
        self, seed: int, part: int | None, rows: int, passes: int, seen: int = 0
    ) -> Iterator[Any]:
        """`passes` passes over `rows` examples, always in one order, but for the `seen` first.

        Under `best_pass`, each pass ends with a chunk.
        """

    def trainer(self, family: Family) -> Trainer: ...

    def baseline(self) -> dict[str, float]:
        """The metrics of the best constant guess."""

    def model(self, setting: dict[str, Any], kept: Sequence[Arrays]) -> Any:
        """The model that the kept weights of the parts make."""


class SweepTask(Trainable, Protocol[Model]):
    """What a user gave a run to train."""

    @property
    def folded(self) -> Trainable | None:
        """That on which settings are cross-validated, whose parts are the folds."""

    @property
    def refit(self) -> Callable[[], Trainable] | None:
        """Gives all the rows, if the best setting is to be trained again with none held out."""

    def check(self, entry: Entry, family: Family, numbers: dict[str, float]) -> None:
        """Raise a `ValueError` or a `TypeError` if this setting cannot run. It reads no data."""

    def describe(self) -> list[str]:
        """Lines that tell the user how the data was read."""

    def contents(self) -> Iterator[Any]:
        """Buffers that change if the data does."""

    def code(self) -> Iterator[Any]:
        """Buffers that change if the user's functions do, or JAX does."""

    def probe(self) -> list[float]:
        """A few numbers that depend on what is computed from the data, up to rounding."""

    def model(self, setting: dict[str, Any], kept: Sequence[Arrays]) -> Model: ...

    def save(self, model: Model, kept: Sequence[Arrays], folder: Path) -> None: ...
