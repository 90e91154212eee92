"""One pass of the hinge loss over the same rows in the same order, by adaprox and by its peers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import vowpalwabbit
from scipy import sparse
from sklearn.linear_model import SGDClassifier

from adaprox.linear.sweep_task import LinearTask
from adaprox.runner import from_arrays
from adaprox.runner.job import Job, train
from adaprox.runner.launch.linear_config import read_config
from adaprox.runner.outcome import METRIC_PREFIX
from adaprox.runner.settings import settings_of
from experiments.benchmark.generated import libsvm_text, vowpal_text
from experiments.benchmark.timing import seconds

L1 = 1e-6  # in every round


class Pass(NamedTuple):
    seconds: Callable[[], float]
    errors: Callable[[], list[float]]  # on the test rows, for each learning rate


@dataclass
class Task:
    stem: Path  # of the files that Vowpal Wabbit needs
    features: sparse.csr_array
    labels: np.ndarray
    test_features: sparse.csr_array
    test_labels: np.ndarray

    def for_tuning(self, rows: int) -> "Task":
        """The same task within the first training rows."""
        x, y = self.features[:rows], self.labels[:rows]
        cut, stem = len(y) * 4 // 5, self.stem.with_name(f"{self.stem.name}_tuning")
        return Task(stem, x[:cut], y[:cut], x[cut:], y[cut:])

    @property
    def bits(self) -> str:
        return f"-b {self.features.shape[1].bit_length()}"

    @cached_property
    def caches(self) -> list[Path]:
        """Vowpal Wabbit's binary files of the training rows and of the test rows."""
        parts = (self.features, self.labels), (self.test_features, self.test_labels)
        caches = [Path(f"{self.stem}_{len(y)}.cache") for _, y in parts]
        for part, cache in zip(parts, caches, strict=True):
            if not cache.exists():
                source = libsvm_text(*part, cache.with_suffix(".svm"))
                vw(f"{self.bits} --noop", "-d", vowpal_text(source), "--cache_file", cache)
        return caches


def vw(flags: str, *more: str | Path) -> None:
    words = [
        "--quiet",
        *["--passes", "1"] * ("--passes" not in flags),
        *flags.split(),
        *map(str, more),
    ]
    vowpalwabbit.Workspace(arg_list=words).finish()


def vowpal_wabbit(task: Task, rate: float, *, update: str) -> Pass:
    """Only `--ftrl` has an ℓ1 that gives zeros at no cost, so the others are spared the penalty."""
    training, test = task.caches
    method = {
        "": f"-l {rate}",
        "--adaptive": f"--adaptive -l {rate}",
        "--coin": "--coin",
        # It pays its penalty once, not in every round.
        "--ftrl": f"--ftrl --ftrl_alpha {rate} --ftrl_beta 0.01 --l1 {L1 * len(task.labels)}",
    }[update]
    flags, model = f"{task.bits} {method} --loss_function hinge", Path(f"{task.stem}.model")

    def errors() -> list[float]:
        vw(flags, "--cache_file", training, "-f", model)
        return [float(np.mean((vw_scores(model, test) > 0) != (task.test_labels > 0)))]

    return Pass(lambda: seconds(lambda: vw(flags, "--cache_file", training)), errors)


def vw_scores(model: Path, cache: Path) -> np.ndarray:
    vw("-t", "--cache_file", cache, "-i", model, "-p", scores := model.with_suffix(".scores"))
    return np.loadtxt(scores)


def sgd_classifier(rate: float) -> SGDClassifier:
    schedule = {"learning_rate": "invscaling", "eta0": rate}
    return SGDClassifier(penalty="l1", alpha=L1, max_iter=1, tol=None, shuffle=False, **schedule)


def scikit_learn(task: Task, rate: float) -> Pass:
    fit = partial(sgd_classifier(rate).fit, task.features, task.labels)
    return Pass(
        lambda: seconds(fit), lambda: [1 - fit().score(task.test_features, task.test_labels)]
    )


def adaprox(task: Task, name: str, rates: Sequence[float], *, kernel: bool) -> Pass:
    """A job of the runner: its time covers making the table, the pass, and reading the weights."""
    algorithm = {"name": name, "learning_rate": rates, "penalty": {"l1": L1}}
    config = read_config({"algorithms": [algorithm], "shuffle": False, "cpu_kernel": kernel})
    data = from_arrays(task.features, task.labels, task.test_features, task.test_labels)
    linear = LinearTask(config, data)
    settings = settings_of(config.algorithms, linear)
    job = Job(tuple(settings), 0, None, linear.rows, 1, keeps_weights=False)
    run = partial(train, linear, linear.trainer(settings[0].family), job, None, 0, lambda _: None)
    return Pass(
        lambda: float(run()["seconds"]), lambda: run()[f"{METRIC_PREFIX}test_error"].tolist()
    )
