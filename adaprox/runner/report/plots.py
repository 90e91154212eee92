"""Plots of the selected linear models. An algorithm has the same colour in every one."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from adaprox.algorithms.by_name.family import FACTORIES
from adaprox.core.system.console_text import printable
from adaprox.runner.report.canvas import DASHES, canvas
from adaprox.runner.report.wording import describe
from adaprox.runner.results import Trial, by_setting, mean_metric

_PALETTE = colormaps["tab20"]
COLOURS = {name: _PALETTE(2 * i % 20 + i // 10) for i, name in enumerate(FACTORIES)}
Series = list[tuple[list[Trial], dict[str, Any]]]  # trials, and the style of their line


GUESS: dict[str, Any] = {"label": "constant guess", "color": "gray", "linestyle": ":"}
TITLES: dict[str, str] = {
    "learning_curves": "Learning curves",
    "mistakes": "Errors made while learning",
    "sparsity": "Error against sparsity",
    "train_fraction": "Error against the size of the training set",
    "precision": "Precision at the top of the ranking",
}


class Context(NamedTuple):
    error: str  # what the errors are called
    online_metric: str
    baseline: dict[str, float]  # a constant guess's metrics

    @property
    def online(self) -> str:
        return "log-loss" if self.online_metric == "online_log_loss" else self.error

    def mark(self, axes: Axes, metric: str) -> None:
        if metric in self.baseline:
            axes.axhline(self.baseline[metric], **GUESS)


def draw(
    plot: str, trials: Sequence[Trial], for_each: str | None, context: Context, path: Path
) -> None:
    with canvas(TITLES[plot], path) as axes:
        _PLOTS[plot](axes, list(_series(trials, None if plot == "sparsity" else for_each)), context)


def _series(
    trials: Sequence[Trial], for_each: str | None
) -> Iterator[tuple[list[Trial], dict[str, Any]]]:
    groups, variants = defaultdict(list), Counter[str]()
    for trial in trials:
        label = f"{trial.setting.algorithm} {describe(trial.setting, [for_each or ''])}"
        groups[label.strip(), trial.setting.name].append(trial)
    for (label, name), members in groups.items():
        dashes = DASHES[variants[name] % len(DASHES)]
        variants[name] += 1
        yield members, {"label": printable(label), "color": COLOURS[name], "linestyle": dashes}


def _curve(trials: list[Trial]) -> tuple[np.ndarray, np.ndarray]:
    [seeds] = by_setting(trials).values()
    return seeds[0].marks, np.mean([trial.curve for trial in seeds], axis=0)


def _learning_curves(axes: Axes, series: Series, context: Context) -> None:
    for trials, style in series:
        marks, errors = _curve(trials)
        axes.plot(marks[3:], (errors / marks)[3:], **style)
    context.mark(axes, context.online_metric)
    axes.set(xlabel="examples seen", ylabel=f"mean online {context.online} so far")
    axes.set_ylim(bottom=0)


def _mistakes(axes: Axes, series: Series, context: Context) -> None:
    for trials, style in series:
        axes.plot(*_curve(trials), **style)
    if series and context.online_metric in context.baseline:
        ends = np.array([0, _curve(series[0][0])[0][-1]])
        axes.plot(ends, ends * context.baseline[context.online_metric], **GUESS)
    error = context.online
    axes.set(
        xlabel="examples seen", ylabel="mistakes so far" if error == "error" else f"total {error}"
    )


def _sparsity(axes: Axes, series: Series, context: Context) -> None:
    for trials, style in series:
        points = sorted(
            (mean_metric(seeds, "nonzero_fraction"), mean_metric(seeds, "test_error"))
            for seeds in by_setting(trials).values()
        )
        if any(key.startswith("penalty") for key, _ in trials[0].setting.values):
            axes.plot(*np.reshape([p for p in points if p[0] > 0], (-1, 2)).T, marker="o", **style)
        else:
            axes.axhline(points[0][1], **style)
    context.mark(axes, "test_error")
    axes.set(
        xlabel="share of weights that are not zero", ylabel=f"test {context.error}", xscale="log"
    )


def _train_fraction(axes: Axes, series: Series, context: Context) -> None:
    for trials, style in series:
        sizes = sorted({trial.rows for trial in trials})
        means = [mean_metric([t for t in trials if t.rows == n], "test_error") for n in sizes]
        axes.plot(sizes, means, marker="o", **style)
    context.mark(axes, "test_error")
    axes.set(xlabel="training examples", ylabel=f"test {context.error}", xscale="log")


def _precision(axes: Axes, series: Series, context: Context) -> None:
    prefix = "test_precision_at_"
    for trials, style in series:
        [seeds] = by_setting(trials).values()
        names = [name for name in seeds[0].metrics if name.startswith(prefix)]
        ranks = [int(name.removeprefix(prefix)) for name in names]
        axes.plot(ranks, [mean_metric(seeds, name) for name in names], marker="o", **style)
        axes.set_xticks(ranks)
    if guessed := {
        int(k.removeprefix(prefix)): x for k, x in context.baseline.items() if prefix in k
    }:
        axes.plot(list(guessed), list(guessed.values()), **GUESS)
    axes.set(xlabel="k", ylabel="test precision at k")


_PLOTS: dict[str, Callable[[Axes, Series, Context], None]] = {
    "learning_curves": _learning_curves,
    "mistakes": _mistakes,
    "sparsity": _sparsity,
    "train_fraction": _train_fraction,
    "precision": _precision,
}
