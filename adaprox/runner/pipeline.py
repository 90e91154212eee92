"""A whole run: train every setting, choose among them, and report.

A config gives settings (`config/`, `settings.py`), which `search.py` cross-validates and widens.
`scheduler.py` deals them as jobs to devices and processes, and `job.py` trains and checkpoints one.
`results.py` chooses, and `folder.py` and `report/` write. All know what they train only as a
`SweepTask`, which `launch/` picks.
"""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich.console import Console

from adaprox.core.errors import InputError
from adaprox.core.scoring import Scoring
from adaprox.core.storage import write_text
from adaprox.core.system.console_text import escaping_output
from adaprox.runner import cluster
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.config.yaml_text import as_yaml
from adaprox.runner.folder import RunFolder, fingerprint, reserved
from adaprox.runner.outputs import CONFIG, CURVES, RESULTS, TIMES
from adaprox.runner.protocol import Model, SweepTask
from adaprox.runner.report import terminal
from adaprox.runner.report.spreadsheet import write_csv
from adaprox.runner.results import (
    Results,
    Trial,
    as_rows,
    by_setting,
    mean_metric,
    ranked,
    select,
    trials_of,
)
from adaprox.runner.search import Stage
from adaprox.runner.settings import Setting, settings_of

REFIT_TOLERANCE = 0.1  # of the reported score: less may be the noise of a few held-out rows


@escaping_output()
def sweep(
    config: SweepKeys,
    task: SweepTask[Model],
    out: str | Path | None,
    overwrite: bool,
    verbose: bool,
    warns: bool = False,
) -> Results[Model]:
    """With `warns`, it prints its warnings even if it is not `verbose`."""
    with reserved(Path(out)) if out is not None and cluster.is_leader() else nullcontext():
        return _sweep(config, task, out, overwrite, verbose, warns)


def _sweep(
    config: SweepKeys,
    task: SweepTask[Model],
    out: str | Path | None,
    overwrite: bool,
    verbose: bool,
    warns: bool,
) -> Results[Model]:
    settings, notes, folded = settings_of(config, task), task.describe(), task.folded()
    if folded and config.tune_on:
        raise InputError("give folds or tune_on, not both")
    console, scoring = Console(quiet=not (verbose and cluster.is_leader())), task.scoring
    progress = terminal.progress_bar(console)
    main = Stage(config, task, settings, progress)
    paths = ((s.algorithm, main.scheduler.trainers[s.family].description) for s in settings)
    terminal.introduce(console, notes, paths, warns and cluster.is_leader())
    folder = None if out is None else _open_folder(config, task, Path(out), overwrite)
    main.checkpoints = folder.checkpoints if folder else None

    with progress:
        tuning = _tune(main, folded, settings)
        if tuning:
            settings = list(dict.fromkeys([*settings, *(trial.setting for trial in tuning)]))
            chosen = select(tuning, scoring, config.select_for_each)
        finalists = [setting for setting in settings if not tuning or setting in chosen]
        lengths = sorted({max(round(share * task.rows), 1) for share in config.train_fraction})
        keep, widen = not task.is_refitted, 0 if tuning else config.widen
        trials = main.train(finalists, lengths, config.passes, "training", keep=keep, widen=widen)
        if folded:
            trials = [_with_validation(trial, tuning) for trial in trials]
        ranking = ranked(trials, scoring)
        best = next((s for s in ranking if config.save in (None, s.algorithm)), None)
        last = _refit(main, best, trials) if best and task.is_refitted else main
        kept = last.kept(best) if best else []
        model = last.task.model({"name": best.name, **dict(best.values)}, kept) if best else None

    selected = select(trials, scoring, config.select_for_each)
    trials += [trial for trial in tuning if trial.setting not in finalists]
    order = {s: i for i, s in enumerate(dict.fromkeys([*settings, *(t.setting for t in trials)]))}
    trials.sort(
        key=lambda trial: (order[trial.setting], trial.rows, config.seeds.index(trial.seed))
    )
    results = Results(as_rows(trials, selected, [] if folded else tuning, scoring), model)
    baseline = (folded.baseline() if folded else {}) | task.baseline()
    terminal.summarise(console, trials, selected, scoring, next(iter(ranking), None), baseline)
    if best and (verbose or warns) and cluster.is_leader():
        terminal.warn_if_useless(console, by_setting(trials)[best], scoring, baseline)
    if not best and not warns and cluster.is_leader():  # the command ends with an error instead
        warnings.warn(no_model(config, scoring), RuntimeWarning, stacklevel=5)
    if last is not main:
        terminal.say(console, "The model was then fitted again, with no rows held out.")
    elif best and task.is_refitted:
        terminal.say(console, "A fit on all the rows did worse, so the model is the scored one.")
    if folder:
        if cluster.is_leader():
            _write_tables(folder.path, results, trials)
            if model is not None:
                last.task.save(model, kept, folder.path)
            _draw(folder, main, trials, selected, baseline)
        cluster.exchange({})  # no process drops its checkpoints until the results are safe
        folder.drop_checkpoints()
        if best and folder.is_of_task:
            terminal.say_what_is_saved(
                console, [t for t in trials if t.setting == best], folder.path
            )
        terminal.say(console, f"Results are in {folder.path}")
    return results


def no_model(config: SweepKeys, scoring: Scoring) -> str:
    settings = f"setting of {config.save}" if config.save else "setting"
    return (
        f"every {settings} diverged or has no finite {scoring.criterion}, so there is no model; "
        "try smaller learning rates"
    )


def _open_folder(config: SweepKeys, task: SweepTask[Any], out: Path, overwrite: bool) -> RunFolder:
    task.require_storable()
    folder = RunFolder(out, fingerprint(config, task.contents()), task.scoring.counts_steps)
    if cluster.is_leader():
        folder.claim(overwrite)
        write_text(folder.path / CONFIG, as_yaml(config))
    cluster.require_same_run(folder.fingerprint)
    return folder


def _beside(main: Stage, task: SweepTask[Any], settings: list[Setting], name: str) -> Stage:
    stage = Stage(main.config, task, settings, main.progress)
    stage.checkpoints = main.checkpoints and main.checkpoints / name
    return stage


def _tune(main: Stage, folded: SweepTask[Any] | None, settings: list[Setting]) -> list[Trial]:
    """The trials that settings are chosen on before any is trained in full, if there are such."""
    config, rows = main.config, main.task.rows
    if folded:
        stage = _beside(main, folded, settings, "folds")
        return stage.train(settings, [folded.rows], config.passes, "validating", widen=config.widen)
    if config.tune_on and config.tune_on < rows * config.passes:
        return main.train(settings, [min(config.tune_on, rows)], 1, "tuning", widen=config.widen)
    return []


def _with_validation(trial: Trial, tuning: list[Trial]) -> Trial:
    [folds] = (t for t in tuning if (t.setting, t.seed) == (trial.setting, trial.seed))
    return replace(trial, metrics=folds.metrics | trial.metrics)


def _refit(main: Stage, best: Setting, trials: list[Trial]) -> Stage:
    """The stage with the model to keep. The refit has seen the held-out rows, so it should win."""
    scoring, stage = main.task.scoring, _beside(main, main.task.refitted(), [best], "refit")
    refit = _fit_to_keep(stage, best, "fitting all rows")
    name = scoring.on_test_rows if scoring.on_test_rows in refit.metrics else scoring.criterion
    reported = mean_metric(by_setting(trials)[best], name)
    shortfall = scoring.sign * (mean_metric([refit], name) - reported)
    if not refit.diverged and not shortfall > REFIT_TOLERANCE * abs(reported):
        return stage
    _fit_to_keep(main, best, "fitting the scored model")
    return main


def _fit_to_keep(stage: Stage, best: Setting, title: str) -> Trial:
    planned = stage.scheduler.plan([best], [stage.task.rows], stage.config.passes, keep=True)
    jobs = [job for job in planned if job.keeps_weights]
    [trial] = trials_of(jobs, stage.run(jobs, title))
    return trial


def _write_tables(folder: Path, results: Results[Any], trials: list[Trial]) -> None:
    write_csv(folder / RESULTS, results.rows)
    # Apart from the results, which are the same on every run.
    times = [
        _names(trial)
        | ({"examples": trial.rows} if "examples" in row else {})
        | {"seconds": round(trial.seconds, 3)}
        for row, trial in zip(results.rows, trials, strict=True)
    ]
    write_csv(folder / TIMES, times)


def _names(trial: Trial) -> dict[str, Any]:
    return {"algorithm": trial.setting.algorithm, "seed": trial.seed, **dict(trial.setting.values)}


def _draw(
    folder: RunFolder,
    main: Stage,
    trials: list[Trial],
    selected: set[Setting],
    baseline: dict[str, float],
) -> None:
    config, scoring = main.config, main.task.scoring
    chosen = [trial for trial in trials if trial.setting in selected]
    if scoring.counts_steps and chosen:
        points = [
            _names(trial) | {"step": int(step), "loss": float(loss)}
            for trial in chosen
            for step, loss in zip(trial.marks, trial.recent_means, strict=True)
        ]
        write_csv(folder.path / CURVES, points)
    if not config.plots:
        return
    # Matplotlib is slow to import, but must not load while the jobs run: it can wait for the GIL
    # with the dynamic loader's lock held, which deadlocks with a thread that loads a library.
    from adaprox.runner.report import plots, task_plots

    for plot in config.plots:
        path = folder.path / f"{plot}.png"
        if scoring.counts_steps:
            timer = main.scheduler.seconds_per_step
            task_plots.draw(plot, task_plots.Sweep(config, scoring, trials, chosen, timer), path)
        else:
            context = plots.Context(scoring.error_name, scoring.online_metric, baseline)
            plots.draw(plot, chosen, config.select_for_each, context, path)
