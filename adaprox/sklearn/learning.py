"""What an estimator keeps between calls: its units, its settings and their optimisers' state."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from adaprox.algorithms.by_name.family import parameters_of
from adaprox.data import Dataset, Encoder, Examples, Labels
from adaprox.data.features.scaling import MatrixMoments, Scaling
from adaprox.data.readers import MatrixReader
from adaprox.linear import default_plan as plan
from adaprox.linear.engines.engine import Weights
from adaprox.linear.problem import Options, Problem
from adaprox.linear.sweep_task import FoldedTask, ProblemTask, scoring_of
from adaprox.runner.config.sweep_keys import JobKeys
from adaprox.runner.results import ranked
from adaprox.runner.scheduler import Scheduler
from adaprox.runner.search import SearchRound
from adaprox.runner.settings import Setting, numbers_of

DIVERGED = "training diverged; try a smaller learning_rate, or scale=True"


@dataclass(frozen=True)
class Units:
    """Between the user's numbers and those that are trained on."""

    columns: Scaling
    labels: Labels
    weight: float
    is_idle: np.ndarray | None = None  # by column: it is scaled, and has only ever given 0

    def settled_on(self, x: Any) -> "Units":
        """A column that has been constant so far takes its unit from the rows where it varies."""
        if self.is_idle is None or not self.is_idle.any():
            return self
        scaled = self.columns.to_sparse(x)
        scaled.data[~self.is_idle[scaled.indices]] = 0
        woken, sizes = MatrixMoments().add(scaled).sizes()
        offsets, units = map(np.copy, self.columns.by_column(x.shape[1]))
        noise = abs(offsets[woken])
        if noise.any():
            noise *= MatrixMoments().add(x).nonzeros[woken].rounding
        varies = sizes * units[woken] > noise
        units[woken := woken[varies]] *= sizes[varies]
        is_idle = self.is_idle.copy()
        is_idle[woken] = False
        used = np.flatnonzero(~is_idle | (offsets != 0))
        return replace(self, columns=Scaling(used, offsets[used], units[used]), is_idle=is_idle)

    def fixed_for(self, start: Weights) -> "Units":
        """A column that has been given a weight keeps its unit."""
        if self.is_idle is None:
            return self
        return replace(self, is_idle=self.is_idle & ~start.weights.any(axis=(1, 2)))

    def problem(self, options: Options, x: Any, y: np.ndarray, weights: np.ndarray) -> Problem:
        if self.labels.kind == "regression":
            y = ((y - self.labels.offset) / self.labels.scale).astype(np.float32)
        relative = (weights / self.weight).astype(np.float32)
        rows = Examples(
            self.columns.to_sparse(x), y, weights=None if (relative == 1).all() else relative
        )
        encoder = Encoder(MatrixReader.like(rows.features))
        return Problem(options, Dataset(rows, None, self.labels, encoder))

    def coefficients(
        self, model: Weights, setting: int, is_log: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each output, its weights and its intercept. `is_log`: they give a logarithm."""
        offsets, units = self.columns.by_column(len(model.weights))
        coefficients = model.weights[..., setting].T / units
        intercepts = model.bias[:, setting] - coefficients @ offsets
        if is_log:
            return coefficients, intercepts + np.log(self.labels.scale)
        return coefficients * self.labels.scale, intercepts * self.labels.scale + self.labels.offset

    def weights(self, coefficients: np.ndarray, intercepts: np.ndarray, is_log: bool) -> Weights:
        """The inverse of `coefficients`, for one setting."""
        if is_log:
            intercepts = intercepts - np.log(self.labels.scale)
        else:
            coefficients = coefficients / self.labels.scale
            intercepts = (intercepts - self.labels.offset) / self.labels.scale
        offsets, units = self.columns.by_column(coefficients.shape[1])
        parts = (coefficients * units).T, intercepts + coefficients @ offsets
        return Weights(*(x[..., None].astype(np.float32) for x in parts))


@dataclass(frozen=True)
class Candidate(Setting):
    """Its values are `learning_rate` and `alpha`, which `l1_ratio` shares between two penalties."""

    l1_ratio: float = 0.0

    @property
    def numbers(self) -> dict[str, float]:
        numbers, alpha = {"learning_rate": self.axes["learning_rate"]}, self.axes["alpha"]
        shares = {"penalty.l1": self.l1_ratio, "penalty.l2_squared": 1 - self.l1_ratio}
        numbers |= {key: alpha * share for key, share in shares.items() if alpha * share}
        if "initial_accumulator_value" in parameters_of(self.name):
            numbers["initial_accumulator_value"] = plan.INITIAL_ACCUMULATOR
        return numbers


def best_of(settings: list[Setting], problem: Problem, passes: int, seed: int) -> Setting:
    """By the runner's search: on folds if the data is small, and else on one of them."""
    if len(settings) == 1 or problem.rows < 3:
        return settings[len(settings) // 2]
    loss, folds = problem.options.loss, min(plan.FOLDS, problem.rows)
    first = None if plan.affords_folds(problem.rows, plan.work_of(problem), passes) else 1
    task = FoldedTask(problem, scoring_of(loss, plan.criterion_for(loss), True), folds, first)
    scheduler = Scheduler(task, settings, JobKeys(seeds=(seed,), memory_gb=plan.MEMORY_GB))
    trials = SearchRound(scheduler, "", [task.rows], passes).train(settings, plan.WIDENINGS)
    if not (ranking := ranked(trials, task.scoring)):
        raise ValueError(DIVERGED)
    return ranking[0]


@dataclass(frozen=True)
class Learning:
    """Several settings train side by side, and the least online loss leads."""

    units: Units
    settings: list[Setting]
    state: Any = None  # the engine's
    losses: Any = 0.0  # of each setting, on rows that it had not yet seen
    format_version: int = 1

    @property
    def leader(self) -> int:
        return int(np.argmin(self.losses))

    def advanced(
        self, problem: Problem, seed: int, passes: int, start: Weights | None = None
    ) -> tuple["Learning", Weights]:
        """From `start`, if given. It leaves this one as it is, so that an error loses nothing."""
        numbers, loss = numbers_of(self.settings), problem.options.loss
        task = ProblemTask(problem, scoring_of(loss, plan.criterion_for(loss), False))
        trainer, losses = task.trainer(self.settings[0].family), self.losses
        state = jax.tree.map(np.array, self.state) or trainer.engine.start(numbers)
        if start:
            state = trainer.engine.rebased(state, numbers, start)
        state = trainer.going_on(state, numbers)
        with np.errstate(all="ignore"):
            for chunk in task.chunks(seed, None, problem.rows, passes):
                state, errors = trainer.advance(state, numbers, chunk)
                losses = losses + errors.sum(0, dtype=float) * problem.mean_weight
            model, state = trainer.finish(state, numbers, None)
            is_finite = np.isfinite(losses + model.weights.sum((0, 1)) + model.bias.sum(0))
        if not is_finite.any():
            raise ValueError(DIVERGED)
        losses = np.where(is_finite, losses, np.inf)
        units, state = self.units.fixed_for(start) if start else self.units, jax.device_get(state)
        return replace(self, units=units, state=state, losses=losses), model
