"""What a job has found at the end of a pass, as the arrays that its checkpoint stores."""

from typing import Any

import numpy as np

from adaprox.core.storage import Arrays
from adaprox.runner.protocol import SweepTask

METRIC_PREFIX = "figure:"  # of the keys of metrics


def merits(values: Any, task: SweepTask[Any]) -> np.ndarray:
    """Of values of the task's criterion. Lower is better, and what is not finite is worst."""
    return np.where(np.isfinite(values), task.sign * values, np.inf)


def outcome_of(metrics: Arrays, diverged: np.ndarray) -> Arrays:
    found = {METRIC_PREFIX + name: np.where(diverged, np.nan, x) for name, x in metrics.items()}
    return found | {"diverged": diverged}


def best_lane(outcome: Arrays, task: SweepTask[Any]) -> np.ndarray:
    """Of two that tie, the sparser is better."""
    return np.lexsort((outcome[METRIC_PREFIX + "nonzero_fraction"], _merits(outcome, task)))[0]


def best_of_passes(earlier: Arrays, later: Arrays, task: SweepTask[Any]) -> Arrays:
    """Each lane's better metrics, with the weights of the best lane in either."""
    improves = _merits(later, task) < _merits(earlier, task)
    by_lane = {
        name: np.where(improves, x, earlier[name])
        for name, x in later.items()
        if name.startswith(METRIC_PREFIX) or name == "diverged"
    }
    holder = later if improves[best_lane(by_lane, task)] else earlier
    return holder | by_lane


def _merits(outcome: Arrays, task: SweepTask[Any]) -> np.ndarray:
    # Cross-validated settings come here with no metric of their own to be chosen on.
    unjudged = np.where(outcome["diverged"], np.nan, 0)
    return merits(outcome.get(METRIC_PREFIX + task.criterion, unjudged), task)
