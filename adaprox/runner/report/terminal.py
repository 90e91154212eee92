"""What a run prints."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

from adaprox.core.scoring import Scoring
from adaprox.core.system.console_text import printable
from adaprox.runner.report.wording import describe, number, uselessness
from adaprox.runner.results import Findings, by_setting, mean_metric
from adaprox.runner.settings import Setting


class Terminal:
    def __init__(self, verbose: bool, warns: bool) -> None:
        """With `warns`, it prints warnings even if it is not `verbose`."""
        self.console = Console(quiet=not verbose)
        self.alarm = self.console if verbose else Console(stderr=True, quiet=not warns)
        columns = *Progress.get_default_columns(), TimeElapsedColumn()
        self.progress = Progress(*columns, console=Console(stderr=True), disable=not verbose)

    def say(self, line: str) -> None:
        console = self.alarm if line.startswith("Warning:") else self.console
        console.print(Text(printable(line)), soft_wrap=True)

    def introduce(self, notes: Iterable[str], paths: dict[Setting, str]) -> None:
        for note in notes:
            self.say(note)
        for path in dict.fromkeys(paths.values()):
            algorithms = dict.fromkeys(s.algorithm for s in paths if paths[s] == path)
            self.say(f"{', '.join(algorithms)}: {path}")

    def summarise(self, found: Findings) -> None:
        console, scoring, groups = self.console, found.scoring, by_setting(found.trials)
        table = _table(found)
        if not console.is_terminal:  # a file has no width to fit
            needed = console.measure(table, options=console.options.update_width(999)).maximum
            console.width = max(needed, 80)
        console.print(table)
        for setting, seeds in groups.items():
            if any(trial.diverged for trial in seeds):
                self.say(f"Diverged: {_in_full(setting)}")
        if found.best:
            basis = _title(_shown_for(scoring.criterion, scoring), scoring)
            self.say(f"Settings were chosen on {basis}. The best is {found.best.algorithm}.")
        if found.saved:
            tested = scoring.on_test_rows
            name = _shown_for(tested if tested in found.baseline else scoring.criterion, scoring)
            ours, guessed = mean_metric(groups[found.saved], name), found.baseline.get(name, np.nan)
            if warning := uselessness(_title(name, scoring), ours, guessed, scoring.sign):
                self.say(warning)
        if found.is_refitted:
            self.say("The model was then fitted again, with no rows held out.")
        elif found.is_refitted is not None:
            self.say("A fit on all the rows did worse, so the model is the scored one.")

    def say_what_is_saved(self, found: Findings, folder: Path) -> None:
        if found.saved and found.scoring.counts_steps:
            zeros = 1 - by_setting(found.trials)[found.saved][0].metrics["nonzero_fraction"]
            self.say(f"Saved: {_in_full(found.saved)}")
            self.say(
                f"{zeros:.1%} of its weights are exactly 0. "
                f"It loads with adaprox.runner.load_weights({str(folder)!r})."
            )
        self.say(f"Results are in {folder}")


def _table(found: Findings) -> Table:
    headings, groups = found.scoring.headings, by_setting(found.trials)
    names = [name for name in headings if any(name in trial.metrics for trial in found.trials)]
    metrics = (Column(_heading(headings[name]), justify="right", no_wrap=True) for name in names)
    words = (Column(heading, overflow="fold") for heading in ("algorithm", "setting"))
    table = Table(
        *words, *metrics, Column("seconds", justify="right"), box=box.SIMPLE_HEAD, pad_edge=False
    )
    for setting, seeds in by_setting(found.chosen).items():
        cells = (_metric(name, [t.metrics.get(name, np.nan) for t in seeds]) for name in names)
        keys = _telling(setting, groups, found.scoring)
        labels = printable(setting.algorithm), describe(setting, keys)
        table.add_row(*map(Text, labels), *cells, f"{np.mean([t.seconds for t in seeds]):.2f}")
    if found.baseline:
        guessed = (_metric(name, [found.baseline.get(name, np.nan)]) for name in names)
        table.add_row("constant guess", "", *guessed, style="dim")
    return table


def _in_full(setting: Setting) -> str:
    return f"{setting.algorithm} {describe(setting, dict(setting.values))}"


def _shown_for(metric: str, scoring: Scoring) -> str:
    """The table's metric that stands for this one, as the RMSE does for the squared error."""
    alike = (name for name in scoring.headings if name.startswith(metric.partition("_")[0]))
    return metric if metric in scoring.headings else next(alike, metric)


def _title(metric: str, scoring: Scoring) -> str:
    split, _, name = metric.partition("_")
    heading = scoring.headings.get(metric, name).split("\n", 1)[-1]
    return f"{split} {heading}"


def _heading(text: str) -> Text:
    return Text("\n".join(map(printable, text.split("\n", 1))))


def _telling(setting: Setting, all_settings: Iterable[Setting], scoring: Scoring) -> list[str]:
    """The keys to show. A network's settings have many, so only those that were swept."""
    rivals = [s for s in all_settings if s.algorithm == setting.algorithm]
    return [
        key
        for key, value in setting.values
        if not scoring.counts_steps or any((key, value) not in rival.values for rival in rivals)
    ]


def _metric(name: str, seeds: list[float]) -> str:
    if np.isnan(seeds).any():
        return ""
    if name == "solver_residual":
        return f"{max(seeds):.0e}"
    spread = f" ±{np.std(seeds, ddof=1):.4f}" if name == "test_error" and len(seeds) > 1 else ""
    return number(float(np.mean(seeds))) + spread
