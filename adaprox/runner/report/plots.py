"""A run's plots. An algorithm has one colour in all, and a band or a bar spans the seeds."""

import functools
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from adaprox.core.storage import replacing
from adaprox.core.system.console_text import printable
from adaprox.runner.report.wording import describe
from adaprox.runner.results import Findings, Trial, best_for_each, by_setting, mean_metric
from adaprox.runner.settings import Setting

Style = dict[str, Any]
Seeds = list[Trial]  # of one setting
Plot = Callable[[Axes, Findings], None]

DASHES = ["-", "--", ":", "-.", (0, (8, 2)), (0, (3, 1, 1, 1, 1, 1))]
GUESS: Style = {"label": "constant guess", "color": "gray", "linestyle": ":"}


def draw(name: str, found: Findings, path: Path) -> None:
    figure = Figure(figsize=(8.5, 4.5), layout="constrained")
    axes = figure.subplots()
    title, fill = (TASK_PLOTS if found.scoring.counts_steps else LINEAR_PLOTS)[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout|Data has no positive")
        fill(axes, found)
        axes.set_title(title)
        axes.grid(alpha=0.3)
        axes.yaxis.label.set_parse_math(False)
        # Given explicitly, since Matplotlib drops labels that start with _ and parses those with $.
        lines = axes.get_lines()
        legend = figure.legend(
            lines, [" " for _ in lines], loc="outside right upper", frameon=False, handlelength=3
        )
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set(text=line.get_label(), parse_math=False)
        with replacing(path) as file:
            figure.savefig(file, format="png", dpi=110)


def _lines(
    found: Findings, trials: list[Trial], split: bool = True
) -> Iterator[tuple[list[Trial], Style]]:
    """A line for each algorithm, and with `split` for each value of `select_for_each`."""
    algorithms = list(dict.fromkeys(trial.setting.algorithm for trial in found.trials))
    keys = [found.for_each or ""] if split else []
    groups: dict[str, dict[str, list[Trial]]] = defaultdict(lambda: defaultdict(list))
    for trial in trials:
        groups[trial.setting.algorithm][describe(trial.setting, keys)].append(trial)
    for algorithm, variants in groups.items():
        for position, (variant, members) in enumerate(variants.items()):
            label = printable(f"{algorithm} {variant}".strip())
            colour, dashes = f"C{algorithms.index(algorithm) % 10}", DASHES[position % len(DASHES)]
            yield members, {"label": label, "color": colour, "linestyle": dashes}


def _points(axes: Axes, points: dict[float, Seeds], metric: str, style: Style) -> None:
    places = sorted(points)
    values = [[trial.metrics.get(metric, np.nan) for trial in points[x]] for x in places]
    axes.plot(places, list(map(np.mean, values)), marker="o", **style)
    axes.vlines(places, list(map(min, values)), list(map(max, values)), color=style["color"])


def _mark_the_guess(axes: Axes, found: Findings, metric: str) -> None:
    if metric in found.baseline:
        axes.axhline(found.baseline[metric], **GUESS)


def _scale_of_losses(axes: Axes) -> str:
    return "log" if 0 < axes.dataLim.ymin < np.inf else "linear"


def _online_errors(axes: Axes, found: Findings, mean: bool) -> None:
    guess = found.baseline.get(found.scoring.online_metric)
    for trials, style in _lines(found, found.chosen):
        [seeds] = by_setting(trials).values()
        marks, errors = seeds[0].marks, np.mean([trial.curve for trial in seeds], axis=0)
        axes.plot(*(marks[3:], (errors / marks)[3:]) if mean else (marks, errors), **style)
    if guess is not None:
        axes.axline((0, guess * mean), slope=0 if mean else guess, **GUESS)
    is_log_loss = found.scoring.online_metric == "online_log_loss"
    error = "log-loss" if is_log_loss else found.scoring.error_name
    total = "mistakes so far" if error == "error" else f"total {error}"
    axes.set(xlabel="examples seen", ylabel=f"mean online {error} so far" if mean else total)
    axes.set_ylim(bottom=0)


def _train_fraction(axes: Axes, found: Findings) -> None:
    for trials, style in _lines(found, found.chosen):
        points = {float(t.rows): [each for each in trials if each.rows == t.rows] for t in trials}
        _points(axes, points, "test_error", style)
    _mark_the_guess(axes, found, "test_error")
    axes.set(xlabel="training examples", ylabel=f"test {found.scoring.error_name}", xscale="log")


def _precision(axes: Axes, found: Findings) -> None:
    prefix = "test_precision_at_"
    names = [name for name in found.baseline if name.startswith(prefix)]
    ranks = [int(name.removeprefix(prefix)) for name in names]
    for trials, style in _lines(found, found.chosen):
        [seeds] = by_setting(trials).values()
        axes.plot(ranks, [mean_metric(seeds, name) for name in names], marker="o", **style)
    axes.plot(ranks, [found.baseline[name] for name in names], **GUESS)
    axes.set(xlabel="k", ylabel="test precision at k", xticks=ranks)


def _linear_sparsity(axes: Axes, found: Findings) -> None:
    for trials, style in _lines(found, found.chosen, split=False):
        points = {mean_metric(x, "nonzero_fraction"): x for x in by_setting(trials).values()}
        if any(key.startswith("penalty") for key, _ in trials[0].setting.values):
            _points(axes, {x: seeds for x, seeds in points.items() if x}, "test_error", style)
        else:
            axes.axhline(mean_metric(points[min(points)], "test_error"), **style)
    _mark_the_guess(axes, found, "test_error")
    axes.set(xlabel="share of weights that are not zero", xscale="log")
    axes.set_ylabel(f"test {found.scoring.error_name}")


def _loss(axes: Axes, found: Findings, timed: bool = False) -> None:
    for seeds, style in _lines(found, found.chosen):
        steps = seeds[0].marks * (found.seconds_per_step(seeds[0].setting) if timed else 1)
        losses = np.array([trial.recent_means for trial in seeds])
        axes.plot(steps, losses.mean(0), **style)
        axes.fill_between(
            steps, losses.min(0), losses.max(0), color=style["color"], alpha=0.15, lw=0
        )
    unit = "seconds, alone and once compiled" if timed else "steps"
    axes.set(xlabel=unit, ylabel="training loss", yscale=_scale_of_losses(axes))


def _task_sparsity(axes: Axes, found: Findings) -> None:
    def geometry(setting: Setting) -> Hashable:
        return tuple(v for v in setting.values if v[0].startswith(("penalty", "constraint")))

    quality = found.scoring.criterion
    for trials, style in _lines(found, found.trials, split=False):
        best = best_for_each(trials, found.scoring, geometry)
        points = {mean_metric(seeds, "nonzero_fraction"): seeds for seeds in reversed(best)}
        if min(points, default=0) > 0.999:
            style["linestyle"] = "--"
            axes.axhline(mean_metric(best[0], quality), **style)
        else:
            _points(axes, points, quality, style)
    axes.set_xlabel("share of weights that are not zero")
    axes.set_ylabel(printable(quality.replace("_", " ", 1)))
    axes.set_xscale("symlog", linthresh=0.01, linscale=0.3)
    axes.set_xticks([0, 0.01, 0.03, 0.1, 0.3, 1], ["0", "1%", "3%", "10%", "30%", "100%"])
    axes.set_xlim(0, 1.1)


def _learning_rate(axes: Axes, found: Findings) -> None:
    def rate(setting: Setting) -> float:
        return setting.numbers.get("learning_rate", 0.0)

    for trials, style in _lines(found, [trial for trial in found.trials if rate(trial.setting)]):
        best = best_for_each(trials, found.scoring, rate)
        _points(axes, {rate(seeds[0].setting): seeds for seeds in best}, "validation_loss", style)
    axes.set(xlabel="learning rate", ylabel="final validation loss", xscale="log")
    axes.set_yscale(_scale_of_losses(axes))


LINEAR_PLOTS: dict[str, tuple[str, Plot]] = {
    "learning_curves": ("Learning curves", functools.partial(_online_errors, mean=True)),
    "mistakes": ("Errors made while learning", functools.partial(_online_errors, mean=False)),
    "sparsity": ("Error against sparsity", _linear_sparsity),
    "train_fraction": ("Error against the size of the training set", _train_fraction),
    "precision": ("Precision at the top of the ranking", _precision),
}
TASK_PLOTS: dict[str, tuple[str, Plot]] = {
    "loss": ("Each algorithm's best setting", _loss),
    "seconds": ("Each algorithm's best setting", functools.partial(_loss, timed=True)),
    "sparsity": ("Quality against sparsity", _task_sparsity),
    "learning_rate": ("The best setting at each learning rate", _learning_rate),
}
