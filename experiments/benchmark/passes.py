"""One sparse pass at batch size 1, beside Vowpal Wabbit and scikit-learn."""

import functools
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

from adaprox.data import DataConfig, load
from adaprox.linear.engines import numba_loop
from experiments.benchmark.generated import FEATURES, ROWS, documents
from experiments.benchmark.learners import Adaprox, Pass, Task, scikit_learn, vowpal_wabbit
from experiments.benchmark.timing import at_least, at_most, medians, show

RATES = np.geomspace(0.003, 100, 16).tolist()
TUNING_ROWS = 50_000
TARGETS = {1: 1.5, len(RATES): 4}
PATHS = {"CPU kernel": True, "JAX": False}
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
        # A pass over Reuters takes milliseconds, so it needs more rounds.
        show(title, headings, _compare(task, rounds * (5 if task.stem.name == "reuters" else 1)))

    smaller = {
        "ten times the rows": (_generated(options.work, rows // 10, features), 12),
        "ten times the features": (_generated(options.work, rows, features // 10), 2),
    }
    growth = []
    for path, on in PATHS.items():
        for change, (small, limit) in smaller.items():
            works = [Adaprox(task, ALGORITHM, [1], kernel=on) for task in (small, tasks[-1])]
            medians(works, 1)  # compiles them
            before, after = (each.seconds for each in medians(works, rounds))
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


def _compare(task: Task, rounds: int) -> Iterator[tuple[Any, ...]]:
    """Each learner runs at the rate that did best on held-out training rows."""
    tuning, microseconds = task.for_tuning(TUNING_ROWS), 1e6 / len(task.labels)
    peers = [
        functools.partial(peer, task, min(RATES, key=lambda rate: peer(tuning, rate).errors[0]))
        for peer in PEERS.values()
    ]
    best = RATES[np.argmin(Adaprox(tuning, ALGORITHM, RATES, kernel=True)().errors)]
    ours = [(path, rates) for path in PATHS for rates in ([best], RATES)]
    works = [Adaprox(task, ALGORITHM, rates, kernel=PATHS[path]) for path, rates in ours]
    with tempfile.TemporaryDirectory() as empty:
        numba.config.CACHE_DIR = empty  # type: ignore[attr-defined]
        numba_loop.compiled.cache_clear()
        firsts = medians(works, 1)
    passes = medians([*peers, *works], rounds)

    theirs = passes[: len(peers)]
    for name, (took, [error]) in zip(PEERS, theirs, strict=True):
        yield name, "1", took * microseconds, error, "", ""
    for (path, rates), first, (took, errors) in zip(
        ours, firsts, passes[len(peers) :], strict=True
    ):
        each, compiling = took / len(rates), max(first.seconds - took, 0.0)
        ratio = at_least(TARGETS[len(rates)], min(theirs).seconds / each)
        figures = each * microseconds, errors[rates.index(best)], compiling, ratio
        yield f"adaprox, {path}", str(len(rates)), *figures
