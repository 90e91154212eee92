"""One pass of the hinge loss over the same rows in the same order, by adaprox and by its peers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import vowpalwabbit
from scipy import sparse
from sklearn.linear_model import SGDClassifier

from adaprox.linear.sweep_task import LinearTask
from adaprox.runner import from_arrays
from adaprox.runner.job import Job, train
from adaprox.runner.launch import read_config
from adaprox.runner.settings import settings_of
from experiments.benchmark.generated import libsvm_text
from experiments.benchmark.timing import seconds

L1 = 1e-6  # in every round


class Pass(NamedTuple):
    seconds: float
    errors: list[float]  # on the test rows, for each learning rate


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
                source, text = (
                    libsvm_text(*part, cache.with_suffix(".svm")),
                    cache.with_suffix(".vw"),
                )
                with source.open() as lines, text.open("w") as file:
                    file.writelines(line.replace(" ", " | ", 1) for line in lines)
                _vw(f"{self.bits} --noop", "-d", text, "--cache_file", cache)
                source.unlink()
                text.unlink()
        return caches


def _vw(flags: str, *more: str | Path) -> None:
    words = ["--quiet", "--passes", "1", *flags.split(), *map(str, more)]
    vowpalwabbit.Workspace(arg_list=words).finish()


def vowpal_wabbit(task: Task, rate: float, *, ftrl: bool) -> Pass:
    """`--adaptive` has no ℓ1 that gives zeros at no cost, so it is spared the penalty."""
    training, test = task.caches
    method = f"--adaptive -l {rate}"
    if ftrl:  # it pays its penalty once, not in every round
        method = f"--ftrl --ftrl_alpha {rate} --ftrl_beta 0.01 --l1 {L1 * len(task.labels)}"
    flags = f"{task.bits} {method} --loss_function hinge"
    took = seconds(lambda: _vw(flags, "--cache_file", training))
    model, scores = Path(f"{task.stem}.model"), Path(f"{task.stem}.scores")
    _vw(flags, "--cache_file", training, "-f", model)
    _vw("-t", "--cache_file", test, "-i", model, "-p", scores)
    return Pass(took, [np.mean((np.loadtxt(scores) > 0) != (task.test_labels > 0))])


def sgd_classifier(rate: float) -> SGDClassifier:
    schedule = {"learning_rate": "invscaling", "eta0": rate}
    return SGDClassifier(penalty="l1", alpha=L1, max_iter=1, tol=None, shuffle=False, **schedule)


def scikit_learn(task: Task, rate: float) -> Pass:
    model = sgd_classifier(rate)
    took = seconds(lambda: model.fit(task.features, task.labels))
    return Pass(took, [1 - model.score(task.test_features, task.test_labels)])


class Adaprox:
    """A job of the runner: its time covers making the table, the pass, and reading the weights."""

    def __init__(self, task: Task, name: str, rates: Sequence[float], *, kernel: bool) -> None:
        algorithm = {"name": name, "learning_rate": rates, "penalty": {"l1": L1}}
        config = read_config({"algorithms": [algorithm], "shuffle": False, "cpu_kernel": kernel})
        data = from_arrays(task.features, task.labels, task.test_features, task.test_labels)
        self.task = LinearTask(config, data)
        settings = settings_of(config, self.task)
        self.trainer = self.task.trainer(settings[0].family)
        self.job = Job(tuple(settings), 0, None, self.task.rows, 1, keeps_weights=False)

    def __call__(self) -> Pass:
        outcome = train(self.task, self.trainer, self.job, None, 0, lambda _: None)
        return Pass(float(outcome["seconds"]), outcome["figure:test_error"].tolist())
