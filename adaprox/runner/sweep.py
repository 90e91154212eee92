"""A whole run: train every setting, choose among them, and report."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from scipy import sparse

from adaprox.runner import cluster
from adaprox.runner.config_file import config_as_yaml, read_config
from adaprox.runner.data import Dataset
from adaprox.runner.folder import CONFIG, MODEL, RESULTS, TIMES, RunFolder, fingerprint
from adaprox.runner.model import LinearModel
from adaprox.runner.problem import Problem
from adaprox.runner.report import terminal
from adaprox.runner.report.spreadsheet import write_csv
from adaprox.runner.results import Results, Trial, as_rows, ranked, select, trials_of
from adaprox.runner.settings import Setting, settings_of
from adaprox.runner.storage import Arrays, write_text
from adaprox.runner.trainer import Trainer
from adaprox.runner.training import Job, selection_figure

RunJobs = Callable[[Sequence[Job], str], list[Arrays]]


def run(
    config: str | Path | Mapping[str, Any],
    data: Dataset | None = None,
    *,
    out: str | Path | None = None,
    overrides: Iterable[str] = (),
    overwrite: bool = False,
    verbose: bool = False,
) -> Results:
    """Run a sweep.

    Args:
        config: a YAML file, `"quickstart"`, or a mapping with the same keys.
        data: what `from_arrays` gives, in place of the config's `data:`.
        out: a folder for the results, the model and the checkpoints. By default, none.
        overrides: `KEY=VALUE` strings, as on the command line.
        overwrite: replace a different run in `out`.
        verbose: print what the command prints.
    """
    checked = read_config(config, overrides)
    settings = settings_of(checked)
    console = Console(quiet=not (verbose and cluster.is_leader()))
    return _sweep(Problem.pose(checked, data), settings, out, overwrite, console)


def _sweep(
    problem: Problem,
    settings: list[Setting],
    out: str | Path | None,
    overwrite: bool,
    console: Console,
) -> Results:
    config = problem.config
    trainer = Trainer(problem, settings)
    paths = ((s.algorithm, trainer.engines[s.family].description) for s in settings)
    terminal.introduce(console, problem, paths)
    folder = _open_folder(problem, out, overwrite)

    with terminal.progress_bar(console) as progress:

        def run_jobs(jobs: Sequence[Job], title: str) -> list[Arrays]:
            return trainer.run(jobs, folder.checkpoints if folder else None, progress, title)

        criterion, finalists, tuning = selection_figure(problem), settings, []
        if config.tune_on and config.tune_on < problem.rows * config.passes:
            jobs = trainer.plan(settings, [min(config.tune_on, problem.rows)], passes=1, keep=False)
            tuning = trials_of(jobs, run_jobs(jobs, "tuning"))
            chosen = select(tuning, criterion, config.select_for_each)
            finalists = [setting for setting in settings if setting in chosen]
        lengths = sorted({max(round(share * problem.rows), 1) for share in config.train_fraction})
        jobs = trainer.plan(finalists, lengths, config.passes, keep=True)
        outcomes = run_jobs(jobs, "training")
        trials = trials_of(jobs, outcomes)
        best = next(iter(ranked(trials, criterion)), None)
        by_job = dict(zip(jobs, outcomes, strict=True))
        model = _model(problem, best, by_job, run_jobs) if best else None

    selected = select(trials, criterion, config.select_for_each)
    order = {setting: position for position, setting in enumerate(settings)}
    trials += [trial for trial in tuning if trial.setting not in finalists]
    trials.sort(
        key=lambda trial: (order[trial.setting], trial.rows, config.seeds.index(trial.seed))
    )
    results = Results(as_rows(trials, selected, tuning, criterion), model)
    terminal.summarise(console, trials, selected, criterion, best)
    if folder:
        if cluster.is_leader():
            _write(folder.path, problem, results, trials, selected)
        cluster.exchange({})  # no process drops its checkpoints until the results are safe
        folder.drop_checkpoints()
        terminal.say(console, f"Results are in {folder.path}")
    return results


def _open_folder(problem: Problem, out: str | Path | None, overwrite: bool) -> RunFolder | None:
    if out is None:
        return None
    folder = RunFolder(Path(out), fingerprint(problem))
    if cluster.is_leader():
        folder.claim(overwrite)
        write_text(folder.path / CONFIG, config_as_yaml(problem.config))
    cluster.require_same_run(folder.fingerprint)
    return folder


def _model(
    problem: Problem, best: Setting, outcomes: dict[Job, Arrays], run_jobs: RunJobs
) -> LinearModel:
    """The weights of `best` on the first seed. A job keeps only its own best lane's."""
    holders = {job.topic: job for job in outcomes if job.keeps_weights and best in job.settings}
    kept = {
        t: outcomes[job]
        for t, job in holders.items()
        if job.settings[outcomes[job]["lane"]] == best
    }
    # The same lanes again, so that the rounding, and with it the model, is the same too.
    again = [
        replace(job, settings=(best,) * len(job.settings))
        for topic, job in holders.items()
        if topic not in kept
    ]
    if again:
        kept |= {job.topic: each for job, each in zip(again, run_jobs(again, "model"), strict=True)}
    parts, shape = [kept[topic] for topic in problem.topics], (problem.width, problem.outputs)
    columns = [
        sparse.coo_array((part["weights"], np.unravel_index(part["positions"], shape)), shape)
        for part in parts
    ]
    return LinearModel(
        sparse.hstack(columns, format="coo"),
        np.concatenate([part["bias"] for part in parts]),
        {"name": best.name, **dict(best.values)},
        problem.config.loss,
        problem.data.labels,
        problem.data.encoder,
    )


def _write(
    folder: Path, problem: Problem, results: Results, trials: list[Trial], selected: set[Setting]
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
        results.model.save(folder / MODEL)
    chosen = [trial for trial in trials if trial.setting in selected]
    for plot in problem.config.plots:
        draw(plot, problem, chosen, folder / f"{plot}.png")
