"""Setting rows aside. The rows of a query stay together."""

import numpy as np

from adaprox.core.errors import InputError


def held_out_rows(
    queries: np.ndarray | None, rows: int, share: float, seed: int, source: str
) -> np.ndarray:
    """Marks a random share of the rows, or of the queries."""
    groups, unit = (np.arange(rows), "rows") if queries is None else (queries, "queries")
    distinct = np.random.default_rng(seed).permutation(np.unique(groups))
    count = round(share * len(distinct))
    if not 0 < count < len(distinct):
        raise InputError(f"{source}: too few {unit} ({len(distinct)}) for a holdout of {share}")
    return np.isin(groups, distinct[:count])


def stratified_rows(
    targets: np.ndarray, queries: np.ndarray | None, share: float, seed: int, source: str
) -> np.ndarray:
    """Marks the same share of each class, or of each range of values."""
    at_random = held_out_rows(queries, len(targets), share, seed, source)
    if queries is not None:
        return at_random
    ranks = _ranks(targets, seed)
    return np.round((ranks + 1) * share) > np.round(ranks * share)


def fold_of_rows(targets: np.ndarray, queries: np.ndarray | None, folds: int) -> np.ndarray:
    """Deals the rows into stratified folds."""
    if queries is None:
        turns, unit = _ranks(targets, 0), "rows"
    else:
        distinct, positions = np.unique(queries, return_inverse=True)
        turns, unit = np.random.default_rng(0).permutation(len(distinct))[positions], "queries"
    if turns.max() + 1 < folds:
        raise InputError(f"too few training {unit} ({turns.max() + 1}) for {folds} folds")
    return turns % folds


def _ranks(targets: np.ndarray, seed: int) -> np.ndarray:
    """Each row's place once the rows are in the order of their targets, and else at random."""
    ties = np.random.default_rng(seed).permutation(len(targets))
    keys = np.packbits(targets, axis=1).T if targets.ndim == 2 else [targets]
    return np.lexsort([ties, *keys]).argsort()
