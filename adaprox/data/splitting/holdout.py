"""Setting rows aside, for a test or for validation."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from adaprox.core.errors import InputError


@dataclass(frozen=True)
class RowGroups:
    """Rows with one number stay on one side of a split. Of times, the latest are held out."""

    numbers: np.ndarray
    unit: Literal["rows", "queries", "distinct rows", "groups", "times"]

    @classmethod
    def of(cls, rows: int, queries: np.ndarray | None, asked: Self | None) -> Self:
        """Queries come first. With no groups, each row is one."""
        if queries is not None:
            return cls(queries, "queries")
        return asked or cls(np.arange(rows), "rows")

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return replace(self, numbers=self.numbers[rows])


def held_out_rows(
    targets: np.ndarray, groups: RowGroups, share: float, seed: int, source: str, stratify: bool
) -> np.ndarray:
    """Marks a share of the groups. To `stratify` is to take it of each class or range of values."""
    distinct, firsts, of_rows = np.unique(groups.numbers, return_index=True, return_inverse=True)
    count = round(share * len(distinct))
    if not 0 < count < len(distinct):
        raise InputError(
            f"{source}: too few {groups.unit} ({len(distinct)}) for a holdout of {share}"
        )
    if groups.unit == "times":
        return of_rows >= max(np.quantile(of_rows, 1 - share, method="higher"), 1)
    if stratify and groups.unit != "queries":
        ranks = _ranks(targets[firsts], seed)
        return (np.round((ranks + 1) * share) > np.round(ranks * share))[of_rows]
    return np.isin(of_rows, np.random.default_rng(seed).permutation(len(distinct))[:count])


def folds_of(targets: np.ndarray, groups: RowGroups, folds: int) -> list[np.ndarray]:
    """Marks each stratified fold. Of times only the last, as the others would see the future."""
    distinct, firsts, of_rows = np.unique(groups.numbers, return_index=True, return_inverse=True)
    if len(distinct) < folds:
        raise InputError(f"too few training {groups.unit} ({len(distinct)}) for {folds} folds")
    if groups.unit == "times":
        return [held_out_rows(targets, groups, 1 / folds, 0, "validation", False)]
    if groups.unit == "queries":
        turns = np.random.default_rng(0).permutation(len(distinct))
    else:
        turns = _ranks(targets[firsts], 0)
    return [(turns % folds == fold)[of_rows] for fold in range(folds)]


def _ranks(targets: np.ndarray, seed: int) -> np.ndarray:
    """Each row's place once the rows are in the order of their targets, and else at random."""
    ties = np.random.default_rng(seed).permutation(len(targets))
    keys = np.packbits(targets, axis=1).T if targets.ndim == 2 else [targets]
    return np.lexsort([ties, *keys]).argsort()
