"""One sparse pass at batch size 1, beside Vowpal Wabbit and scikit-learn."""

import functools
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

from adaprox.runner.data import DataConfig, load
from adaprox.runner.engines import kernel
from experiments.benchmark.generated import FEATURES, ROWS, documents
from experiments.benchmark.learners import Adaprox, Pass, Task, scikit_learn, vowpal_wabbit
from experiments.benchmark.timing import at_least, at_most, show

RATES = np.geomspace(0.003, 100, 16).tolist()
TUNING_ROWS = 50_000
TARGETS = {1: 1.5, len(RATES): 4}
ALGORITHM = "ftrl_proximal"
PEERS: dict[str, Callable[[Task, float], Pass]] = {
    "Vowpal Wabbit --adaptive": functools.partial(vowpal_wabbit, ftrl=False),
    "Vowpal Wabbit --ftrl": functools.partial(vowpal_wabbit, ftrl=True),
    "scikit-learn": scikit_learn,
}


def measure(options: Namespace) -> None:
    rows, features = (2000, 2**14) if options.quick else (ROWS, FEATURES)
    rounds = 1 if options.quick else 3
    tasks = [_generated(options.work, rows, features)]
    if not options.quick:
        tasks[:0] = _real(options.work)
    headings = "learner", "settings", "µs", "test error", "compile, s", "speed over the best peer"
    for task in tasks:
        shape = "{:,} rows, {:,} features".format(*task.features.shape)
        title = f"{task.stem.name}: {shape}; µs for each example and setting"
        show(title, headings, _compare(task, rounds))

    smaller = {
        "ten times the rows": (_generated(options.work, rows // 10, features), 12),
        "ten times the features": (_generated(options.work, rows, features // 10), 2),
    }
    growth = []
    for path, on in ("CPU kernel", True), ("JAX", False):
        for change, (small, limit) in smaller.items():
            works = (Adaprox(task, ALGORITHM, [1], kernel=on) for task in (small, tasks[-1]))
            before, after = (_median(work, rounds + 1).seconds for work in works)
            growth.append((change, path, before, after, at_most(limit, after / before)))
    show("Growth of one pass", ["change", "path", "before, s", "after, s", "ratio"], growth)


def _generated(folder: Path, rows: int, features: int) -> Task:
    x, y = documents(rows + rows // 10, features)
    return Task(folder / "generated", x[:rows], y[:rows], x[rows:], y[rows:])


def _real(folder: Path) -> Iterator[Task]:
    for config in DataConfig(name="reuters", topics=("earn", "acq")), DataConfig(name="census"):
        data = load(config)
        assert data.test
        parts = data.train.take(np.random.default_rng(0).permutation(len(data.train))), data.test
        arrays: list[Any] = []
        for part in parts:
            arrays += part.features, np.where(part.targets.reshape(len(part), -1)[:, -1], 1, -1)
        yield Task(folder / str(config.name), *arrays)


def _median(work: Callable[[], Pass], rounds: int) -> Pass:
    return sorted(work() for _ in range(rounds))[(rounds - 1) // 2]


def _compare(task: Task, rounds: int) -> Iterator[tuple[Any, ...]]:
    """Each learner runs at the rate that did best on held-out training rows."""
    tuning, microseconds = task.for_tuning(TUNING_ROWS), 1e6 / len(task.labels)
    fastest = np.inf
    for name, peer in PEERS.items():
        rate = min(RATES, key=lambda rate: peer(tuning, rate).errors[0])
        took, [error] = _median(functools.partial(peer, task, rate), rounds)
        fastest = min(fastest, took)
        yield name, "1", took * microseconds, error, "", ""

    best = int(np.argmin(Adaprox(tuning, ALGORITHM, RATES, kernel=True)().errors))
    for path, on in ("adaprox, CPU kernel", True), ("adaprox, JAX", False):
        for rates in [RATES[best]], RATES:
            work = Adaprox(task, ALGORITHM, rates, kernel=on)
            with tempfile.TemporaryDirectory() as empty:
                numba.config.CACHE_DIR = empty  # type: ignore[attr-defined]
                kernel.compiled.cache_clear()
                first = work().seconds
            took, errors = _median(work, rounds)
            each, error = took / len(rates), errors[rates.index(RATES[best])]
            ratio = at_least(TARGETS[len(rates)], fastest / each)
            yield path, str(len(rates)), each * microseconds, error, max(first - took, 0.0), ratio
