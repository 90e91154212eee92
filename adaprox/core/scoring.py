"""How a sweep's settings are compared, and how their metrics are shown."""

from collections.abc import Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Scoring:
    criterion: str  # the metric that settings are chosen on, such as `validation_error`
    sign: int  # 1 if a lower criterion is better, and −1 if a higher one is
    online_metric: str  # the name of the first pass's mean error
    error_name: str  # what plots call the errors
    headings: dict[str, str]  # of the metrics that the printed table shows
    first_columns: Sequence[str]  # the metrics that `results.csv` has in any case
    unlisted: Set[str] = frozenset()  # those that it leaves out
    counts_steps: bool = False  # if so, a sweep's "examples" are steps, and its "errors" losses

    @property
    def on_test_rows(self) -> str:
        """The criterion's counterpart."""
        return f"test_{self.criterion.partition('_')[2]}"

    def merits(self, criteria: Any) -> np.ndarray:
        """Lower is better, and what is not finite is worst."""
        return np.where(np.isfinite(criteria), self.sign * criteria, np.inf)
