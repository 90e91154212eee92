"""How closely a column goes with the label."""

from collections import defaultdict

import numpy as np
from scipy import sparse

MOST_MISTAKES, MOST_SQUARED_ERROR = 0.01, 0.005  # as shares of `disagreement`
FEWEST_PAIRS = 20  # that chance would tell apart
FEWEST_ROWS, SIGNIFICANCE = 5, 1e-3  # to tell two spellings apart


def classes_of(targets: np.ndarray) -> np.ndarray:
    """A code for each row's class, set of labels, or fifth of the numbers."""
    if targets.dtype.kind == "f":
        return np.searchsorted(np.quantile(targets, [0.2, 0.4, 0.6, 0.8]), targets)
    return np.unique(targets, axis=0, return_inverse=True)[1].ravel()


def disagreement(values: np.ndarray, is_category: bool, targets: np.ndarray) -> float:
    """How much neighbours by value differ in their targets, where rows paired at random give 1.

    For a category, it is one less the intraclass correlation. The rows are in random order.
    """
    order = np.argsort(values, kind="stable")
    values, targets = values[order], targets[order]
    are_neighbours = (np.diff(values) == 0) | (not is_category)
    first, second = targets[:-1][are_neighbours], targets[1:][are_neighbours]
    anyone = np.random.default_rng(0).permutation(second)
    chance = np.sum(first != anyone)
    if len(first) < len(values) / 4 or chance < FEWEST_PAIRS:
        return 1.0
    if targets.dtype.kind == "f":
        return float(np.sum((first - second) ** 2) / np.sum((first - anyone) ** 2))
    borders = 0 if is_category else len(np.unique(targets)) - 1
    return float((np.sum(first != second) - borders) / chance) if chance > 10 * borders else 1.0


def gives_away(values: np.ndarray, is_category: bool, targets: np.ndarray) -> bool:
    """Whether the column alone all but settles the label, as one that was derived from it does."""
    if is_category and len(np.unique(values)) > len(values) / 2:
        return False
    most = MOST_SQUARED_ERROR if targets.dtype.kind == "f" else MOST_MISTAKES
    return disagreement(values, is_category, targets) <= most


def cased_terms(spellings: list[str], codes: np.ndarray, targets: np.ndarray) -> list[str]:
    """The terms whose spellings in upper and lower case go with different labels, by a G-test."""
    distinct, of_cells = np.unique(np.array(spellings, object), return_inverse=True)
    rows, kin = of_cells[codes], defaultdict(list)
    for common in np.flatnonzero(np.bincount(rows) >= FEWEST_ROWS):
        kin[distinct[common].casefold()].append(common)
    if not (rivals := {term: each for term, each in kin.items() if len(each) > 1}):
        return []
    from scipy.stats import chi2_contingency  # slow to import

    counts = sparse.csr_array((np.ones(len(rows)), (rows, classes_of(targets))))
    tables = {term: counts[each].toarray() for term, each in rivals.items()}
    return [
        term
        for term, table in tables.items()
        if chi2_contingency(table[:, table.any(axis=0)], lambda_="log-likelihood").pvalue
        < SIGNIFICANCE / len(tables)
    ]
