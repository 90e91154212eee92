"""A whole run: train every setting, choose among them, and report."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich.console import Console

from adaprox.core.storage import Arrays, write_text
from adaprox.runner import cluster
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.config.yaml_text import config_as_yaml
from adaprox.runner.folder import CONFIG, RESULTS, TIMES, RunFolder, fingerprint
from adaprox.runner.job import Job
from adaprox.runner.protocol import Model, SweepTask
from adaprox.runner.report import terminal
from adaprox.runner.report.spreadsheet import write_csv
from adaprox.runner.results import Results, Trial, as_rows, ranked, select, trials_of
from adaprox.runner.scheduler import Scheduler
from adaprox.runner.settings import Setting, settings_of

RunJobs = Callable[[Sequence[Job], str], list[Arrays]]


def sweep(
    config: SweepKeys,
    task: SweepTask[Model],
    out: str | Path | None,
    overwrite: bool,
    verbose: bool,
) -> Results[Model]:
    settings, notes = settings_of(config, task), task.describe()
    scheduler = Scheduler(config, task, settings)
    console = Console(quiet=not (verbose and cluster.is_leader()))
    paths = ((s.algorithm, scheduler.trainers[s.family].description) for s in settings)
    terminal.introduce(console, notes, paths)
    folder = None if out is None else _open_folder(config, task, Path(out), overwrite)

    with terminal.progress_bar(console) as progress:

        def run_jobs(jobs: Sequence[Job], title: str) -> list[Arrays]:
            return scheduler.run(jobs, folder.checkpoints if folder else None, progress, title)

        criterion, finalists, tuning = task.criterion, settings, []
        if config.tune_on and config.tune_on < task.rows * config.passes:
            jobs = scheduler.plan(settings, [min(config.tune_on, task.rows)], passes=1, keep=False)
            tuning = trials_of(jobs, run_jobs(jobs, "tuning"))
            chosen = select(tuning, criterion, config.select_for_each)
            finalists = [setting for setting in settings if setting in chosen]
        lengths = sorted({max(round(share * task.rows), 1) for share in config.train_fraction})
        jobs = scheduler.plan(finalists, lengths, config.passes, keep=True)
        outcomes = run_jobs(jobs, "training")
        trials = trials_of(jobs, outcomes)
        best = next(iter(ranked(trials, criterion)), None)
        by_job = dict(zip(jobs, outcomes, strict=True))
        model = _model(task, best, by_job, run_jobs) if best else None

    selected = select(trials, criterion, config.select_for_each)
    order = {setting: position for position, setting in enumerate(settings)}
    trials += [trial for trial in tuning if trial.setting not in finalists]
    trials.sort(
        key=lambda trial: (order[trial.setting], trial.rows, config.seeds.index(trial.seed))
    )
    results = Results(as_rows(trials, selected, tuning, criterion), model)
    terminal.summarise(console, trials, selected, task, best)
    if folder:
        if cluster.is_leader():
            _write(folder.path, config, task, results, trials, selected)
        cluster.exchange({})  # no process drops its checkpoints until the results are safe
        folder.drop_checkpoints()
        terminal.say(console, f"Results are in {folder.path}")
    return results


def _open_folder(config: SweepKeys, task: SweepTask[Any], out: Path, overwrite: bool) -> RunFolder:
    folder = RunFolder(out, fingerprint(config, task.contents()))
    if cluster.is_leader():
        folder.claim(overwrite)
        write_text(folder.path / CONFIG, config_as_yaml(config))
    cluster.require_same_run(folder.fingerprint)
    return folder


def _model(
    task: SweepTask[Model], best: Setting, outcomes: dict[Job, Arrays], run_jobs: RunJobs
) -> Model:
    """The weights of `best` on the first seed. A job keeps only its own best lane's."""
    holders = {job.part: job for job in outcomes if job.keeps_weights and best in job.settings}
    kept = {
        t: outcomes[job]
        for t, job in holders.items()
        if job.settings[outcomes[job]["lane"]] == best
    }
    # The same lanes again, so that the rounding, and with it the model, is the same too.
    again = [
        replace(job, settings=(best,) * len(job.settings))
        for part, job in holders.items()
        if part not in kept
    ]
    if again:
        kept |= {job.part: each for job, each in zip(again, run_jobs(again, "model"), strict=True)}
    setting = {"name": best.name, **dict(best.values)}
    return task.model(setting, [kept[part] for part in task.parts])


def _write(
    folder: Path,
    config: SweepKeys,
    task: SweepTask[Model],
    results: Results[Model],
    trials: list[Trial],
    selected: set[Setting],
) -> None:
    from adaprox.runner.report.plots import draw  # Matplotlib is slow to import

    write_csv(folder / RESULTS, results.rows)
    # Apart from the results, which are the same on every run.
    times = [
        {key: row[key] for key in ("algorithm", "seed", *dict(trial.setting.values), "examples")}
        | {"seconds": round(trial.seconds, 3)}
        for row, trial in zip(results.rows, trials, strict=True)
    ]
    write_csv(folder / TIMES, times)
    if results.model:
        task.save(results.model, folder)
    chosen = [trial for trial in trials if trial.setting in selected]
    for plot in config.plots:
        draw(plot, chosen, config.select_for_each, task.error_name, folder / f"{plot}.png")
