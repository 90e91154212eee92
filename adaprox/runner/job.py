"""One job: a group of settings trained together on one seed, with checkpoints."""

import hashlib
import itertools
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from adaprox.algorithms.by_name.family import Family, Numbers
from adaprox.core.scoring import Scoring
from adaprox.core.storage import Arrays, read_archive, replacing, write_archive
from adaprox.runner.outcome import best_of_passes, best_setting, outcome_of
from adaprox.runner.protocol import Trainable, Trainer
from adaprox.runner.settings import Setting, numbers_of

CURVE_POINTS = 200
TIMED_SECONDS = 3
BEST_PREFIX = "best:"  # in a checkpoint, of the outcome of the best passes so far


@dataclass(frozen=True)
class Job:
    settings: tuple[Setting, ...]  # of one family; the last may repeat, to fill the batch
    seed: int
    part: int | None
    rows: int
    passes: int
    keeps_weights: bool  # of its best setting, in case that becomes the run's model
    keeps_best_pass: bool = False

    @property
    def family(self) -> Family:
        return self.settings[0].family

    @property
    def numbers(self) -> Numbers:
        return numbers_of(self.settings)

    @property
    def examples(self) -> int:
        return self.rows * self.passes

    @property
    def marks(self) -> np.ndarray:
        """The example counts at which the learning curve has a point."""
        spaced = np.linspace(0, self.examples, CURVE_POINTS + 1).round().astype(np.int64)
        return np.unique(np.append(spaced[spaced > 0], self.rows))

    @property
    def file_name(self) -> str:
        """Of its checkpoint, so the text is part of the stored format."""
        text = (
            f"Job(settings={self.settings!r}, seed={self.seed}, topic={self.part}, "
            f"rows={self.rows}, passes={self.passes}, keeps_weights={self.keeps_weights})"
        )
        return hashlib.sha256(text.encode()).hexdigest()[:20] + ".npz"


def train(
    task: Trainable,
    trainer: Trainer,
    job: Job,
    checkpoints: Path | None,
    checkpoint_seconds: float,
    report: Callable[[int], None],
) -> Arrays:
    """Its outcome: metrics and `curve` by setting, `seconds`, and perhaps one setting's weights.

    `report` hears of each batch of examples done, and may raise `CancelledError` to stop the job,
    which then writes a checkpoint.
    """
    path = checkpoints and checkpoints / job.file_name
    header, saved = read_archive(path) if path and path.exists() else ({}, {})
    if header.get("finished"):
        report(job.examples)
        return saved

    numbers, marks = job.numbers, job.marks
    began = time.monotonic() - header.get("seconds", 0.0)
    state, done, seen = trainer.start(numbers, job.seed, job.part), 0, 0
    totals = np.zeros((len(marks), len(job.settings)))
    best: Arrays = {}
    # The state of another path, as an earlier release may have chosen, is dropped.
    if saved and (resumed := _restored(saved, state)) is not None:
        state, totals, done, seen = resumed, saved["totals"], header["chunks"], header["seen"]
        best = {k.removeprefix(BEST_PREFIX): x for k, x in saved.items() if BEST_PREFIX in k}
        del resumed
        report(seen)

    def save(state: Any) -> float:
        if path:
            header = {"chunks": done, "seen": seen, "seconds": time.monotonic() - began}
            so_far = {BEST_PREFIX + name: x for name, x in best.items()}
            _save(path, header, {"totals": totals, **so_far, **_stored(state)})
        return time.monotonic()

    last_saved = time.monotonic()
    with np.errstate(all="ignore"):  # a setting that diverges is reported as such
        for chunk in task.chunks(job.seed, job.part, job.rows, job.passes, seen):
            state, errors = trainer.advance(state, numbers, chunk)
            _tally(totals, marks, seen, errors)
            done, seen = done + 1, seen + len(errors)
            if job.keeps_best_pass and seen % job.rows == 0 and seen < job.examples:
                trained = trainer.finish(state, numbers, job.part)
                best = _conclude(task.scoring, trainer, job, trained, totals, seen, best)
            if time.monotonic() - last_saved >= checkpoint_seconds:
                last_saved = save(state)
            try:
                report(len(errors))
            except CancelledError:
                save(state)
                raise
        trained, seconds = trainer.finish(state, numbers, job.part), time.monotonic() - began
        del state
        outcome = _conclude(task.scoring, trainer, job, trained, totals, seen, best)
    outcome |= {"curve": totals.cumsum(axis=0), "seconds": np.array(seconds)}
    if path:
        _save(path, {"finished": True}, outcome)
    return outcome


@np.errstate(all="ignore")
def is_repeated(task: Trainable, trainer: Trainer, job: Job, checkpoint: Path) -> bool:
    """Whether training from the start gives what a checkpoint holds, up to rounding."""
    header, saved = read_archive(checkpoint)
    if header.get("finished"):
        found = train(task, trainer, job, None, np.inf, lambda _: None)
    else:
        state = trainer.start(job.numbers, job.seed, job.part)
        chunks = task.chunks(job.seed, job.part, job.rows, job.passes)
        for chunk in itertools.islice(chunks, header["chunks"]):
            state, _ = trainer.advance(state, job.numbers, chunk)
        found = _stored(state)
    return all(
        found[name].shape == x.shape and np.allclose(found[name], x, 1e-3, 1e-5, equal_nan=True)
        for name, x in saved.items()
        if name in found.keys() - {"seconds", "engine"}
    )


def seconds_per_step(task: Trainable, trainer: Trainer, job: Job) -> float:
    """Seconds for each example once compiled, from the job's first `TIMED_SECONDS`."""
    for limit in (0, TIMED_SECONDS):
        state, seen = trainer.start(job.numbers, job.seed, job.part), 0
        began = time.perf_counter()
        for chunk in task.chunks(job.seed, job.part, job.rows, job.passes):
            state, errors = trainer.advance(state, job.numbers, chunk)
            seen, seconds = seen + len(errors), time.perf_counter() - began
            if seconds >= limit:
                break
    return seconds / seen


def _stored(state: Any) -> Arrays:
    from adaprox.core.npz_arrays import tree_to_stored  # a short run in the kernel never loads JAX

    return {f"state{i}": x for i, x in enumerate(tree_to_stored(state))}


def _restored(saved: Arrays, like: Any) -> Any:
    from adaprox.core.npz_arrays import tree_from_stored

    return tree_from_stored([x for name, x in saved.items() if name.startswith("state")], like)


def _save(path: Path, header: dict[str, Any], arrays: Arrays) -> None:
    with replacing(path) as file:
        write_archive(file, header, arrays)


def _tally(totals: np.ndarray, marks: np.ndarray, seen: int, new: np.ndarray) -> None:
    """Add the errors of the next examples to the stretches of the curve that they fall in."""
    stretches = np.searchsorted(marks, seen + np.arange(len(new)), "right")
    starts = np.flatnonzero(np.diff(stretches, prepend=-1))
    totals[stretches[starts]] += np.add.reduceat(new, starts, dtype=float)


def _conclude(
    scoring: Scoring,
    trainer: Trainer,
    job: Job,
    trained: Any,
    totals: np.ndarray,
    seen: int,
    earlier: Arrays,
) -> Arrays:
    """The outcome after `seen` examples, or for each setting an `earlier` one that is better."""
    (found, finite), curve = trainer.assess(trained, job.part), totals.cumsum(axis=0)
    # Later passes have seen their examples before, so only the first gives an online error.
    online = curve[np.searchsorted(job.marks, job.rows)] / job.rows
    metrics = {scoring.online_metric: online, **found}
    if job.keeps_best_pass:
        metrics["best_pass"] = np.full(len(finite), seen // job.rows)
    outcome = outcome_of(metrics, ~(finite & np.isfinite(curve[-1])))
    if job.keeps_weights:
        setting = best_setting(outcome, scoring)
        # Checkpoints have the key "lane" for its index.
        outcome |= {"lane": setting, **trainer.keep(trained, int(setting))}
    return best_of_passes(earlier, outcome, scoring) if earlier else outcome
