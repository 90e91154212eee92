"""From a text file to a stored model within 1% of the best test log-loss that any program gets.

Each program's settings are chosen beforehand, untimed, on held-out training rows. It then runs at
rising efforts, and its time is that of the least effort whose model is good enough.
"""

import itertools
import json
import shutil
import subprocess
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from adaprox.linear.default_plan import averaged_passes
from adaprox.runner import from_arrays, load_model, run
from experiments.benchmark.generated import FEATURES, ROWS_IN_300_MB, libsvm_text, vowpal_text
from experiments.benchmark.learners import Task, vw, vw_scores
from experiments.benchmark.passes import TUNING_ROWS, generated_task, real_tasks
from experiments.benchmark.timing import adaprox_command, at_least, seconds, show

GOOD_ENOUGH = 1.01
PASSES = (1, 2, 4, 8, 16)
TOLERANCES = (0.1, 0.01, 0.0001)  # the last stands for convergence


class Attempt(NamedTuple):
    seconds: float
    loss: float
    how: str


def measure(options: Namespace) -> None:
    sizes = (500, 2**10) if options.quick else (ROWS_IN_300_MB, FEATURES)
    tasks = [
        *([] if options.quick else real_tasks(options.work)),
        generated_task(options.work, *sizes),
    ]
    efforts = 1 if options.quick else None
    for task in tasks:
        programs = {
            "adaprox": _adaprox(task),
            "Vowpal Wabbit": _vowpal_wabbit(task, [f"-l {2.0**n}" for n in range(-4, 6)]),
            "Vowpal Wabbit --coin": _vowpal_wabbit(task, ["--coin"]),
        }
        if shutil.which("liblinear-train"):
            programs |= {
                "LIBLINEAR, ℓ2": _liblinear(task, 0, 7),
                "LIBLINEAR, ℓ1": _liblinear(task, 6),
            }
        found = {name: list(itertools.islice(each, efforts)) for name, each in programs.items()}
        _report(task, found)


def _report(task: Task, found: dict[str, list[Attempt]]) -> None:
    bar = GOOD_ENOUGH * min(attempt.loss for each in found.values() for attempt in each)
    good = {
        name: min((x for x in each if x.loss <= bar), default=None) for name, each in found.items()
    }
    times = {name: attempt.seconds if attempt else np.inf for name, attempt in good.items()}
    peer = min(took for name, took in times.items() if name != "adaprox")
    rows = [
        (
            name,
            *min(attempts, key=lambda attempt: attempt.loss),
            times[name],
            at_least(2, peer / times[name]) if name == "adaprox" else "",
        )
        for name, attempts in found.items()
    ]
    headings = ["program", "its best: s", "test log-loss", "how", "good enough: s", "speed-up"]
    show(f"{task.stem.name}: {_text(task).stat().st_size / 1e6:.0f} MB to a model", headings, rows)


def _text(task: Task) -> Path:
    return libsvm_text(task.features, task.labels, Path(f"{task.stem}_{len(task.labels)}.svm"))


def _log_loss(task: Task, scores: np.ndarray) -> float:
    return float(np.logaddexp(0, -task.test_labels * scores).mean())


def _adaprox(task: Task) -> Iterator[Attempt]:
    def keys(rows: int, passes: int, rates: Any, l1: Any, l2: Any) -> dict[str, Any]:
        """The penalties are those of the whole file, as LIBLINEAR's are."""
        penalty = {"l1": np.divide(l1, rows).tolist(), "l2_squared": np.divide(l2, rows).tolist()}
        algorithm = {"learning_rate": rates, "initial_accumulator_value": 1, "penalty": penalty}
        schedule = {"passes": passes, "average_passes": averaged_passes(passes), "plots": []}
        return {
            "loss": "logistic",
            "algorithms": [{"name": "ftrl_proximal", **algorithm}],
            **schedule,
        }

    tuning = task.for_tuning(TUNING_ROWS)
    rows, out = len(tuning.labels), task.stem.with_name("best_model")
    data = from_arrays(tuning.features, tuning.labels, tuning.test_features, tuning.test_labels)
    grid = keys(rows, 4, [0.03, 0.1, 0.3, 1, 3, 10], [0, 0.03, 0.1, 0.3, 1], [0, 0.3, 3, 30])
    best = min(run(grid, data).rows, key=lambda row: row["test_log_loss"])
    setting = best["learning_rate"], best["penalty.l1"] * rows, best["penalty.l2_squared"] * rows
    for passes in PASSES:
        source = {"data": {"train": _text(task).name, "index_base": 1}}
        config = out.with_suffix(".yaml")
        config.write_text(json.dumps(source | keys(len(task.labels), passes, *setting)))
        took = adaprox_command("run", config, "--out", out, "--overwrite").seconds
        model = load_model(out)
        scores = model.scores_of(task.test_features[:, : model.encoder.width])[:, 0]
        yield Attempt(took, _log_loss(task, scores), f"{passes} passes")


def _vowpal_wabbit(task: Task, updates: list[str]) -> Iterator[Attempt]:
    """In this process, so that it does not pay for starting Python."""

    def attempt(task: Task, passes: int, update: str) -> Attempt:
        model, cache = Path(f"{task.stem}.model"), Path(f"{task.stem}.passes")
        flags = f"{task.bits} {update} --loss_function logistic --holdout_off --passes {passes}"
        files: list[Any] = [
            "-d",
            vowpal_text(_text(task)),
            "-f",
            model,
            *["-k", "--cache_file", cache] * (passes > 1),
        ]
        took = seconds(partial(vw, flags, *files))
        loss = _log_loss(task, vw_scores(model, task.caches[1]))
        return Attempt(took, loss, f"{update}, {passes} passes")

    tuning = task.for_tuning(TUNING_ROWS)
    best = min(updates, key=lambda update: attempt(tuning, 2, update).loss)
    last = np.inf
    for passes in PASSES:
        yield (found := attempt(task, passes, best))
        if found.loss > last:  # it has begun to overfit
            return
        last = found.loss


def _liblinear(task: Task, *solvers: int) -> Iterator[Attempt]:
    """These solvers share one objective. The first runs to convergence."""

    def attempt(task: Task, solver: int, cost: float, tolerance: float) -> Attempt:
        model, how = Path(f"{task.stem}.liblinear"), f"-s {solver} -c {cost} -e {tolerance}"
        command = ["liblinear-train", "-q", "-B", "1", *how.split(), str(_text(task)), str(model)]
        took = seconds(lambda: subprocess.run(command, check=True).returncode)
        head, _, body = model.read_text().partition("\nw\n")
        weights = np.array(body.split(), float) * (1 if "label 1 -1" in head else -1)
        scores = task.test_features[:, : len(weights) - 1] @ weights[:-1] + weights[-1]
        return Attempt(took, _log_loss(task, scores), how)

    tuning, costs = task.for_tuning(TUNING_ROWS), (0.03, 0.1, 0.3, 1, 3, 10, 30, 100)
    best = min(costs, key=lambda cost: attempt(tuning, solvers[0], cost, 0.01).loss)
    yield from (attempt(task, solvers[0], best, tolerance) for tolerance in TOLERANCES)
    yield from (attempt(task, solver, best, TOLERANCES[0]) for solver in solvers[1:])
