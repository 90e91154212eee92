"""Finds the best settings: on folds or a few rows first, then in full, and then fits the model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from adaprox.runner.config.sweep_keys import SearchKeys
from adaprox.runner.job import Job
from adaprox.runner.protocol import SweepTask
from adaprox.runner.results import Findings, Trial, as_rows, by_setting, mean_metric, ranked, select
from adaprox.runner.scheduler import Scheduler
from adaprox.runner.settings import Setting
from adaprox.runner.widening import beyond_edges

REFIT_TOLERANCE = 0.1  # of the reported score: less may be the noise of a few held-out rows


class SearchRound(NamedTuple):
    """For how long settings are trained, on one scheduler's task."""

    scheduler: Scheduler
    title: str
    lengths: Sequence[int]  # of a pass
    passes: int
    keeps_weights: bool = False

    def jobs(self, settings: Sequence[Setting]) -> list[Job]:
        return self.scheduler.plan(settings, self.lengths, self.passes, self.keeps_weights)

    def train(self, settings: Sequence[Setting], widen: int) -> list[Trial]:
        """The trials of these settings, and of those that `widen` rounds of widening add."""
        trials = self.scheduler.run(self.jobs(settings), self.title)
        while widen and (settings := beyond_edges(trials, self.scheduler.task.scoring)):
            trials += self.scheduler.run(self.jobs(settings), "widening")
            widen -= 1
        return trials


class Search:
    def __init__(
        self, keys: SearchKeys, task: SweepTask[Any], settings: list[Setting], main: Scheduler
    ) -> None:
        self.keys, self.task, self.settings, self.main = keys, task, settings, main
        lengths = sorted({max(round(share * task.rows), 1) for share in keys.train_fraction})
        self.training = SearchRound(main, "training", lengths, keys.passes, not task.refit)
        self.tuning = None  # it chooses the settings that are trained in full
        if task.folded:
            folds = main.beside(task.folded, settings, "folds")
            self.tuning = SearchRound(folds, "validating", [task.folded.rows], keys.passes)
        elif keys.tune_on and keys.tune_on < task.rows * keys.passes:
            self.tuning = SearchRound(main, "tuning", [min(keys.tune_on, task.rows)], 1)

    def run(self) -> Findings:
        keys, task, scoring = self.keys, self.task, self.task.scoring
        tuning = self.tuning.train(self.settings, keys.widen) if self.tuning else []
        chosen = select(tuning, scoring, keys.select_for_each)
        finalists = [s for s in self._in_order(tuning) if s in chosen or not tuning]
        trials = self.training.train(finalists, 0 if tuning else keys.widen)
        if task.folded:
            folds = {(trial.setting, trial.seed): trial.metrics for trial in tuning}
            trials = [replace(t, metrics=folds[t.setting, t.seed] | t.metrics) for t in trials]
        ranking, selected = ranked(trials, scoring), select(trials, scoring, keys.select_for_each)

        model, weights, last = None, [], self.main
        if saved := next((s for s in ranking if keys.save in (None, s.algorithm)), None):
            last = self._refit(saved, trials)
            weights = last.weights_of(saved)
            model = last.task.model({"name": saved.name, **dict(saved.values)}, weights)

        order = self._in_order(tuning + trials)
        trials += [trial for trial in tuning if trial.setting not in finalists]
        trials.sort(key=lambda trial: (order[trial.setting], trial.rows))
        return Findings(
            scoring=scoring,
            trials=trials,
            selected=selected,
            for_each=keys.select_for_each,
            best=next(iter(ranking), None),
            saved=saved,
            model=model,
            weights=weights,
            is_refitted=last is not self.main if saved and task.refit else None,
            baseline=(task.folded.baseline() if task.folded else {}) | task.baseline(),
            rows=as_rows(trials, selected, [] if task.folded else tuning, scoring),
            seconds_per_step=lambda s: self.main.seconds_per_step(self.training.jobs([s])[0]),
        )

    def _in_order(self, trials: list[Trial]) -> dict[Setting, int]:
        """The place of each setting: the grid's come first, and then those that widening added."""
        settings = dict.fromkeys([*self.settings, *(trial.setting for trial in trials)])
        return {setting: place for place, setting in enumerate(settings)}

    def _refit(self, best: Setting, trials: list[Trial]) -> Scheduler:
        """The holder of the model. A refit has seen the held-out rows, so it should win."""
        if not self.task.refit:
            return self.main
        scoring, whole = self.task.scoring, self.main.beside(self.task.refit(), [best], "refit")
        refit = self._fit(whole, best, "fitting all rows")
        name = scoring.on_test_rows if scoring.on_test_rows in refit.metrics else scoring.criterion
        reported = mean_metric(by_setting(trials)[best], name)
        shortfall = scoring.sign * (mean_metric([refit], name) - reported)
        if not refit.diverged and not shortfall > REFIT_TOLERANCE * abs(reported):
            return whole
        self._fit(self.main, best, "fitting the scored model")
        return self.main

    def _fit(self, scheduler: Scheduler, best: Setting, title: str) -> Trial:
        jobs = scheduler.plan([best], [scheduler.task.rows], self.keys.passes, keep=True)
        [trial] = scheduler.run([job for job in jobs if job.keeps_weights], title)
        return trial
