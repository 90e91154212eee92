"""From the jobs' outcomes to one trial for each setting and seed, and the choice among them."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

import numpy as np

from adaprox.core.scoring import Scoring
from adaprox.core.storage import Arrays
from adaprox.runner.job import Job
from adaprox.runner.outcome import METRIC_PREFIX
from adaprox.runner.protocol import Model
from adaprox.runner.settings import Setting


@dataclass(frozen=True)
class Trial:
    """One setting on one seed. If the model has parts, it holds their mean."""

    setting: Setting
    seed: int
    rows: int
    metrics: dict[str, float]  # NaN if it diverged
    diverged: bool
    marks: np.ndarray
    curve: np.ndarray  # the errors made up to each mark
    seconds: float  # its share of its jobs' time

    @property
    def recent_means(self) -> np.ndarray:
        """At each mark, the mean error since the one before."""
        with np.errstate(invalid="ignore"):  # it may diverge after its best pass
            return np.diff(self.curve, prepend=0) / np.diff(self.marks, prepend=0)


@dataclass(frozen=True)
class Results(Generic[Model]):
    """What a sweep found.

    Attributes:
        rows: the lines of `results.csv`, as dictionaries.
        model: the best setting of all, trained with the first seed. None, with a warning, if
            all diverged. For a `Task` it is the weights, in the type that its `init` gives.

    Examples:
        >>> from adaprox.runner import from_arrays, run
        >>> data = from_arrays([[1.0], [-1.0]] * 9, ["up", "down"] * 9)
        >>> config = {"algorithms": [{"name": "adagrad", "learning_rate": [0.1, 1]}], "plots": []}
        >>> [row["learning_rate"] for row in run(config, data).rows]
        [0.1, 1.0]
    """

    rows: list[dict[str, Any]]
    model: Model | None


class Findings(NamedTuple):
    """All that a run reports."""

    scoring: Scoring
    trials: list[Trial]
    selected: set[Setting]  # each algorithm's best, for each value of the key `for_each`
    for_each: str | None
    best: Setting | None
    saved: Setting | None  # the model's
    model: Any
    weights: list[Arrays]  # that make the model
    is_refitted: bool | None  # None if no refit was tried
    baseline: dict[str, float]  # a constant guess's metrics
    rows: list[dict[str, Any]]
    seconds_per_step: Callable[[Setting], float]  # it trains the setting alone, to measure them

    @property
    def chosen(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.setting in self.selected]


def trials_of(jobs: Sequence[Job], outcomes: Sequence[Arrays]) -> list[Trial]:
    found = defaultdict(list)
    for job, outcome in zip(jobs, outcomes, strict=True):
        for position, setting in enumerate(dict.fromkeys(job.settings)):
            found[setting, job.seed, job.rows].append((job, outcome, position))
    return [_mean_of_parts(*key, parts) for key, parts in found.items()]


def _mean_of_parts(
    setting: Setting, seed: int, rows: int, parts: list[tuple[Job, Arrays, int]]
) -> Trial:
    values = defaultdict(list)
    for _, outcome, position in parts:
        for name, by_setting in outcome.items():
            if name.startswith(METRIC_PREFIX):
                values[name.removeprefix(METRIC_PREFIX)].append(by_setting[position])
    diverged = any(outcome["diverged"][position] for _, outcome, position in parts)
    return Trial(
        setting,
        seed,
        rows,
        {name: np.nan if diverged else _mean(each) for name, each in values.items()},
        diverged,
        parts[0][0].marks,
        np.mean([outcome["curve"][:, position] for _, outcome, position in parts], axis=0),
        sum(float(outcome["seconds"]) / len(set(job.settings)) for job, outcome, _ in parts),
    )


def _mean(parts: list[float]) -> float:
    """A fold may have no metric, as one with a single class has no AUC."""
    known = [value for value in parts if not np.isnan(value)]
    return float(np.mean(known)) if known else np.nan


def by_setting(trials: Iterable[Trial]) -> dict[Setting, list[Trial]]:
    """Each setting's trials on its longest pass, one for each seed."""
    groups: dict[Setting, list[Trial]] = {}
    for trial in trials:
        known = groups.setdefault(trial.setting, [])
        if known and trial.rows > known[0].rows:
            known.clear()
        if not known or trial.rows == known[0].rows:
            known.append(trial)
    return groups


def mean_metric(trials: Sequence[Trial], name: str) -> float:
    return float(np.mean([trial.metrics.get(name, np.nan) for trial in trials]))


def merit(seeds: Sequence[Trial], scoring: Scoring) -> float:
    """Lower is better."""
    return float(scoring.merits(mean_metric(seeds, scoring.criterion)))


def ranked(trials: Iterable[Trial], scoring: Scoring) -> list[Setting]:
    """Those with a finite criterion on every seed, best first. In a tie the sparser is better."""
    places = {
        setting: (merit(seeds, scoring), mean_metric(seeds, "nonzero_fraction"))
        for setting, seeds in by_setting(trials).items()
        if merit(seeds, scoring) < np.inf
    }
    return sorted(places, key=places.__getitem__)


def best_for_each(
    trials: Sequence[Trial], scoring: Scoring, kind: Callable[[Setting], Hashable]
) -> list[list[Trial]]:
    """The seeds of the best setting of each kind, best first."""
    best, seeds = dict[Hashable, list[Trial]](), by_setting(trials)
    for setting in ranked(trials, scoring):
        best.setdefault(kind(setting), seeds[setting])
    return list(best.values())


def select(trials: Sequence[Trial], scoring: Scoring, for_each: str | None) -> set[Setting]:
    """Each algorithm's best setting, or its best for each value of the key `for_each`."""
    best = best_for_each(
        trials, scoring, lambda s: (s.algorithm, dict(s.values).get(for_each or ""))
    )
    return {seeds[0].setting for seeds in best}


def as_rows(
    trials: Sequence[Trial], selected: set[Setting], tuning: Sequence[Trial], scoring: Scoring
) -> list[dict[str, Any]]:
    """Rows that all have the same keys, with None where a value does not apply."""
    keys = dict.fromkeys(key for trial in trials for key, _ in trial.setting.values)
    found = [*scoring.first_columns, *(name for trial in trials for name in trial.metrics)]
    names = [name for name in dict.fromkeys(found) if name not in scoring.unlisted]
    tuned = {(t.setting, t.seed): t.metrics[scoring.criterion] for t in tuning}

    def number(value: float | None) -> float | None:
        return None if value is None or np.isnan(value) else value

    return [
        {
            "algorithm": trial.setting.algorithm,
            "seed": trial.seed,
            **{key: dict(trial.setting.values).get(key) for key in keys},
            **({} if scoring.counts_steps else {"examples": trial.rows}),
            **({"tuning_error": number(tuned[trial.setting, trial.seed])} if tuned else {}),
            **{name: number(trial.metrics.get(name)) for name in names},
            "diverged": trial.diverged,
            "selected": trial.setting in selected,
        }
        for trial in trials
    ]
