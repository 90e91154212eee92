"""What a job has found at the end of a pass, as the arrays that its checkpoint stores."""

import numpy as np

from adaprox.core.scoring import Scoring
from adaprox.core.storage import Arrays

METRIC_PREFIX = "figure:"  # of the keys of metrics


def outcome_of(metrics: Arrays, diverged: np.ndarray) -> Arrays:
    found = {METRIC_PREFIX + name: np.where(diverged, np.nan, x) for name, x in metrics.items()}
    return found | {"diverged": diverged}


def best_setting(outcome: Arrays, scoring: Scoring) -> np.ndarray:
    """Of two that tie, the sparser is better."""
    return np.lexsort((outcome[METRIC_PREFIX + "nonzero_fraction"], _merits(outcome, scoring)))[0]


def best_of_passes(earlier: Arrays, later: Arrays, scoring: Scoring) -> Arrays:
    """Each setting's better metrics, with the weights of the best setting in either."""
    improves = _merits(later, scoring) < _merits(earlier, scoring)
    by_setting = {
        name: np.where(improves, x, earlier[name])
        for name, x in later.items()
        if name.startswith(METRIC_PREFIX) or name == "diverged"
    }
    holder = later if improves[best_setting(by_setting, scoring)] else earlier
    return holder | by_setting


def _merits(outcome: Arrays, scoring: Scoring) -> np.ndarray:
    # Cross-validated settings come here with no metric of their own to be chosen on.
    unjudged = np.where(outcome["diverged"], np.nan, 0)
    return scoring.merits(outcome.get(METRIC_PREFIX + scoring.criterion, unjudged))
