"""One job: a group of settings trained together on one seed, with checkpoints."""

import hashlib
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from adaprox.runner.engines.interface import Engine, Numbers, Trained
from adaprox.runner.evaluation import Figures, errors, evaluate
from adaprox.runner.feed import feed
from adaprox.runner.problem import Problem
from adaprox.runner.settings import Setting
from adaprox.runner.storage import Arrays, read_archive, replacing, write_archive

CURVE_POINTS = 200


@dataclass(frozen=True)
class Job:
    settings: tuple[Setting, ...]  # of one family; the last may repeat, to fill the lanes
    seed: int
    topic: int | None
    rows: int
    passes: int
    keeps_weights: bool  # of its best lane, in case that becomes the run's model

    @property
    def numbers(self) -> Numbers:
        keys = self.settings[0].numbers
        return {key: np.array([s.numbers[key] for s in self.settings], np.float32) for key in keys}

    @property
    def examples(self) -> int:
        return self.rows * self.passes

    @property
    def marks(self) -> np.ndarray:
        """The example counts at which the learning curve has a point."""
        spaced = np.linspace(0, self.examples, CURVE_POINTS + 1).round().astype(np.int64)
        return np.unique(np.append(spaced[spaced > 0], self.rows))

    @property
    def key(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()[:20]


def train(
    problem: Problem,
    engine: Engine,
    job: Job,
    checkpoints: Path | None,
    report: Callable[[int], None],
) -> Arrays:
    """The job's outcome: `figure:*` and `curve` by lane, `seconds`, and perhaps one lane's weights.

    `report` hears of each batch of examples done, and may raise to stop the job.
    """
    path = checkpoints and checkpoints / f"{job.key}.npz"
    header, saved = read_archive(path) if path and path.exists() else ({}, {})
    if header.get("finished"):
        report(job.examples)
        return saved

    numbers, marks = job.numbers, job.marks
    began = time.monotonic() - header.get("seconds", 0.0)
    state, done, seen = engine.start(numbers), header.get("chunks", 0), header.get("seen", 0)
    totals = saved.get("totals", np.zeros((len(marks), len(job.settings))))
    if saved:
        leaves, structure = jax.tree.flatten(state)
        state = jax.tree.unflatten(structure, [saved[f"state{i}"] for i in range(len(leaves))])
        report(seen)

    last_saved = time.monotonic()
    chunks = feed(problem, job.seed, job.topic, job.rows, job.passes)
    with np.errstate(all="ignore"):  # a lane that diverges is reported as such
        for chunk in itertools.islice(chunks, done, None):
            state, scores = engine.advance(state, numbers, chunk)
            _tally(totals, marks, seen, errors(problem, scores, chunk.targets))
            totals[-1, ~np.isfinite(scores.sum(axis=(0, 1), dtype=float))] = np.nan
            done, seen = done + 1, seen + len(scores)
            if path and time.monotonic() - last_saved >= problem.config.checkpoint_seconds:
                header = {"chunks": done, "seen": seen, "seconds": time.monotonic() - began}
                arrays = {f"state{i}": np.asarray(x) for i, x in enumerate(jax.tree.leaves(state))}
                _save(path, header, {"totals": totals, **arrays})
                last_saved = time.monotonic()
            report(len(scores))
        model, seconds = engine.finish(state, numbers), time.monotonic() - began
        del state
        outcome = _conclude(problem, job, model, totals.cumsum(axis=0))
    outcome["seconds"] = np.array(seconds)
    if path:
        _save(path, {"finished": True}, outcome)
    return outcome


def _save(path: Path, header: dict[str, Any], arrays: Arrays) -> None:
    with replacing(path) as file:
        write_archive(file, header, arrays)


def _tally(totals: np.ndarray, marks: np.ndarray, seen: int, new: np.ndarray) -> None:
    """Add the errors of the next examples to the stretches of the curve that they fall in."""
    stretches = np.searchsorted(marks, seen + np.arange(len(new)), "right")
    starts = np.flatnonzero(np.diff(stretches, prepend=-1))
    totals[stretches[starts]] += np.add.reduceat(new, starts, dtype=float)


def _conclude(problem: Problem, job: Job, model: Trained, curve: np.ndarray) -> Arrays:
    # Later passes have seen their examples before, so only the first gives an online error.
    figures: Figures = {"online_error": curve[np.searchsorted(job.marks, job.rows)] / job.rows}
    for part, examples in ("validation", problem.validation), ("test", problem.data.test):
        if examples is not None:
            found = evaluate(problem, model, examples, job.topic)
            figures |= {f"{part}_{name}": values for name, values in found.items()}
    used = model.weights != 0
    figures["nonzero_fraction"] = used.mean(axis=(0, 1))
    if problem.outputs > 1:
        figures["nonzero_features"] = used.any(axis=1).mean(axis=0)
    if model.residual is not None:
        figures["solver_residual"] = model.residual
    total = model.weights.sum(axis=(0, 1), dtype=float) + model.bias.sum(axis=0) + curve[-1]
    diverged = ~np.isfinite(total)

    outcome = {f"figure:{name}": np.where(diverged, np.nan, x) for name, x in figures.items()}
    outcome |= {"curve": curve, "diverged": diverged}
    if job.keeps_weights:
        criterion = np.nan_to_num(outcome[f"figure:{selection_figure(problem)}"], nan=np.inf)
        lane = np.lexsort((figures["nonzero_fraction"], criterion))[0]
        positions = np.flatnonzero(used[..., lane])
        outcome |= {
            "lane": lane,
            "positions": positions,
            "weights": model.weights[..., lane].ravel()[positions],
            "bias": model.bias[:, lane],
        }
    return outcome


def selection_figure(problem: Problem) -> str:
    return "online_error" if problem.validation is None else "validation_error"
