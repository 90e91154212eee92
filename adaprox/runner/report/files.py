"""The tables and the plots in a run's folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from adaprox.runner.outputs import CURVES, RESULTS, TIMES
from adaprox.runner.report.spreadsheet import write_csv
from adaprox.runner.results import Findings, Trial


def write_report(found: Findings, plots: Sequence[str], folder: Path) -> None:
    of_task = found.scoring.counts_steps
    write_csv(folder / RESULTS, found.rows)
    # Apart from the results, which are the same on every run.
    times = [
        _names(t) | ({} if of_task else {"examples": t.rows}) | {"seconds": round(t.seconds, 3)}
        for t in found.trials
    ]
    write_csv(folder / TIMES, times)
    if of_task and found.selected:
        points = [
            _names(trial) | {"step": int(step), "loss": float(loss)}
            for trial in found.chosen
            for step, loss in zip(trial.marks, trial.recent_means, strict=True)
        ]
        write_csv(folder / CURVES, points)
    for name in plots:
        # Matplotlib is slow to import, and must not load while the jobs run: it can wait for the
        # GIL with the dynamic loader's lock held, and deadlock with a thread that loads a library.
        from adaprox.runner.report.plots import draw

        draw(name, found, folder / f"{name}.png")


def _names(trial: Trial) -> dict[str, Any]:
    return {"algorithm": trial.setting.algorithm, "seed": trial.seed, **dict(trial.setting.values)}
