"""What to sweep, and for how long, when the user does not say."""

import math

from adaprox.linear.problem import Problem

FOLDS, WIDENINGS, MEMORY_GB = 5, 4, 0.25
# From an empty metric, one row would give a rare feature a large weight.
INITIAL_ACCUMULATOR = 1.0
# In weights updated by one setting. Each 10⁹ is a second or two.
WORK_OF_A_RUN, WORK_OF_THE_FOLDS = 4e8, 3e8
FEW_PASSES = 6  # the least that the work is cut to
STREAM_ROWS = 10**6  # stands for the length of data that is yet to come


def criterion_for(loss: str) -> str:
    return "log_loss" if loss in ("logistic", "softmax") else "error"


def learning_rates(is_text: bool) -> list[float]:
    return [1.5, 3, 6] if is_text else [0.03, 0.1, 0.3, 1]


def per_row(prior: float, rows: int) -> float:
    """A strength is paid for each row, so that of a prior is in units of 1/rows."""
    return float(f"{prior / rows:.1g}")


def strengths(rows: int, is_text: bool) -> list[float]:
    priors = [0.0003, 0.003, 0.03] if is_text else [0.03, 0.3, 3, 30]
    return [per_row(prior, rows) for prior in priors]


def work_of_a_pass(rows: int, outputs: int, row_length: float) -> float:
    return rows * outputs * (row_length + 10)


def work_of(problem: Problem) -> float:
    row_length = problem.sample.features.size / problem.rows
    return work_of_a_pass(problem.rows, problem.outputs, row_length)


def passes_for(rows: int, work: float, is_ranking: bool = False) -> int:
    wanted = 4 if is_ranking else min(round(2500 / math.sqrt(rows)), 200)
    return max(min(wanted, max(int(WORK_OF_A_RUN / work), FEW_PASSES)), 1)


def averaged_passes(passes: int) -> int:
    return math.ceil(passes / 2) * (passes > 1)


def affords_folds(rows: int, work: float, passes: int) -> bool:
    return rows <= 20_000 and FOLDS * work * passes <= WORK_OF_THE_FOLDS
